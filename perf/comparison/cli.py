"""The command line, and the files that a run leaves."""

import argparse
import json
import os
import platform
import resource
import signal
import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

from . import chart
from .bench import BASE_SCALE, SYSTEM_NAMES, Bench, Options
from .downey import Downey
from .host import CompareError, run, say
from .results import Result, table
from .sections import SECTIONS

TARGET = Path(__file__).resolve().parents[2] / "target"
JSON_VERSION = 1


def main() -> int:
    parser = _parser()
    arguments = parser.parse_args()
    options = Options(
        systems=arguments.systems,
        clients=dict(arguments.clients),
        rounds=arguments.rounds,
        seconds=arguments.seconds,
        sweep_seconds=arguments.sweep_seconds,
        long_seconds=arguments.long_seconds,
        soak_seconds=arguments.soak_seconds,
        soak_rate=arguments.soak_rate,
        soak_seed=arguments.soak_seed,
        backlog=arguments.backlog,
        downey=arguments.downey.resolve(),
        earlier=arguments.earlier and arguments.earlier.resolve(),
    )
    has_downey = Downey.name in options.systems
    possible = [name for name, found in SECTIONS.items() if has_downey or not found.needs_downey]
    if options.earlier is None:
        if "earlier" in arguments.sections:
            parser.error("the section `earlier` needs --earlier PATH, the binary to compare with")
        possible = [name for name in possible if name != "earlier"]
    # `throughput` has all that `echo` has.
    names = list(dict.fromkeys(arguments.sections)) or [it for it in possible if it != "echo"]
    for name in names:
        if name not in possible:
            parser.error(f"with these systems, the sections are {', '.join(possible)}; not {name}")
    if has_downey and not os.access(options.downey, os.X_OK):
        parser.error(f"{options.downey} is missing; run `cargo build --release` or give --downey")

    # Each of these must unwind, or frozen servers would be left behind.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    try:
        return _compare(options, names, arguments.scratch.resolve(), arguments.out)
    except (CompareError, OSError) as error:
        say(f"error: {error}")
    except KeyboardInterrupt:
        say("Interrupted")
    return 1


def _compare(options: Options, names: list[str], scratch: Path, out: Path) -> int:
    file_system = run("findmnt", "--noheadings", "--output=FSTYPE", "--target", scratch).split()[-1]
    if file_system in ("tmpfs", "ramfs"):
        raise CompareError(f"{scratch} is in memory, where a sync is free; give --scratch a disk")
    out.mkdir(parents=True, exist_ok=True)
    results: dict[str, Result] = {}
    failures = []
    with (
        tempfile.TemporaryDirectory(prefix="downey-compare-", dir=scratch) as folder,
        closing(Bench(options, Path(folder))) as bench,
    ):
        Path(folder).chmod(0o711)  # PostgreSQL's user must reach its own folder inside.
        for name in names:
            say(f"Section {name}")
            try:
                results[name] = SECTIONS[name].run(bench)
            except CompareError as error:
                say(f"  failed: {error}")
                failures.append(f"{name}: {error}")
        failures += bench.audit()
    _write(out, bench, _machine(file_system), results, failures)
    return 1 if failures else 0


def _machine(file_system: str) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{len(os.sched_getaffinity(0))} cores of {next(models, platform.machine())}, "
        f"{memory:.0f} GiB, Linux {platform.release()}, {file_system}"
    )


def _write(
    out: Path, bench: Bench, machine: str, results: dict[str, Result], failures: list[str]
) -> None:
    versions = ", ".join(f"{name} {version}" for name, version in bench.versions.items())
    paragraphs = [
        table([row for result in results.values() for row in result.rows]),
        f"Scale {BASE_SCALE} unless stated. Medians of {bench.options.rounds} x "
        f"{bench.options.seconds} s, with their range. {versions}. {machine}.",
        *(f"**Failed:** {failure}" for failure in failures),
    ]
    markdown = "\n\n".join(paragraphs) + "\n"
    document = {
        "version": JSON_VERSION,
        "machine": machine,
        "versions": bench.versions,
        "options": asdict(bench.options),
        "clients": bench.clients,
        "sweeps": bench.sweeps,
        "sections": {
            name: asdict(result) | {"rows": [asdict(row) | {"met": row.met} for row in result.rows]}
            for name, result in results.items()
        },
        "failures": failures,
    }
    panels = [panel for result in results.values() for panel in result.panels]
    print(markdown, end="")
    (out / "results.md").write_text(markdown)
    (out / "results.json").write_text(json.dumps(document, indent=1, default=str) + "\n")
    (out / "results.svg").write_text(chart.svg(panels))
    say(f"Wrote results.md, results.json and results.svg in {out}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Measures durable debit/credit on Downey, PostgreSQL and Redis.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; all if none")
    add("--rounds", type=_at_least(1), default=3, metavar="N", help="turns for each system")
    add("--seconds", type=_at_least(1), default=5, metavar="N", help="length of a turn")
    add("--sweep-seconds", type=_at_least(1), default=2, metavar="N", help="for each client count")
    add("--long-seconds", type=_at_least(3), default=300, metavar="N", help="length of long-run")
    add("--soak-seconds", type=_at_least(30), default=1800, metavar="N", help="length of soak")
    add("--soak-rate", type=_at_least(1), default=1000, metavar="N", help="its requests a second")
    add("--soak-seed", type=_at_least(0), default=1, metavar="N", help="repeats its schedule")
    add("--backlog", type=_at_least(50), default=5_000_000, metavar="N", help="messages to queue")
    add("--systems", type=_systems, default="downey,postgresql,redis", help="what to measure")
    add("--clients", type=_clients, default="", metavar="SYSTEM=N,...", help="skips their sweeps")
    add("--downey", type=Path, default=TARGET / "release/downey", metavar="PATH", help="binary")
    add("--earlier", type=Path, metavar="PATH", help="another build, for the section `earlier`")
    add("--scratch", type=_folder, default="/var/tmp", metavar="DIR", help="on the disk to measure")
    add("--out", type=Path, default=TARGET / "compare", metavar="DIR", help="for the results")
    return parser


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return whole_number


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def _system(text: str) -> str:
    for name in SYSTEM_NAMES:
        if text and name.lower().startswith(text.lower()):
            return name
    raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(SYSTEM_NAMES)}")


def _systems(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(_system, text.split(","))))


def _clients(text: str) -> dict[str, int]:
    pairs = (item.partition("=") for item in text.split(",") if item)
    return {_system(name): _at_least(1)(count) for name, _, count in pairs}
