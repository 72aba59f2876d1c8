"""The soak: steady load on a pair through kills, freezes, switches and online changes.

In the first third of a run, caches fill and the first copies and idempotency keys expire. So a
quantity is level if its mean over the last third is close to its mean over the middle third. The
history grows by design, so the store and the copies are judged by their growth for each entry.
"""

import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from threading import Event

from .bench import Bench
from .host import CompareError, say
from .ordeals import ORDEALS, SoakedPair
from .results import MEGABYTES, RATE, SECONDS, TIMES, Bars, Line, Result, Row, Target

SCALE = 1
CLIENTS = 64
SECONDS_BETWEEN_ORDEALS = 20
COUNT, BYTES = "{:,.0f}", "{:,.0f} bytes"
LEVEL = Target("at most", 1.1)
# An entry has 50 bytes and a key. An idempotency key that never went would add more than as much.
HISTORY_ALLOWANCE = Target("at most", 100)

# An active has more of these than an alternate, so each role counts half, however long it lasted.
BY_ROLE = {
    "heap of the member that is never killed": MEGABYTES,
    "its open files": COUNT,
    "its threads": COUNT,
}
# What must stay level, with its form; and what may grow with the history.
LEVELS = BY_ROLE | {
    "heap of the gateway": MEGABYTES,
    "open files of the gateway": COUNT,
    "files on disk": COUNT,
    "disk for logs and archives": MEGABYTES,
}
STORE, COPY, ROLE = "disk for a store", "disk for a copy", "role"
Samples = dict[str, list[float]]


def schedule(seed: int, seconds: int) -> Iterator[tuple[float, str]]:
    """Times and ordeals. Each kind comes once, in shuffled order, before any comes again."""
    chance = random.Random(seed)
    pitch = min(SECONDS_BETWEEN_ORDEALS, seconds / (len(ORDEALS) + 1))
    deck: list[str] = []
    for number in range(1, round(seconds / pitch)):
        deck = deck or chance.sample(list(ORDEALS), len(ORDEALS))
        yield (number + chance.uniform(-0.5, 0)) * pitch, deck.pop()


def sample(pair: SoakedPair) -> dict[str, float]:
    assert pair.gateway
    sizes: dict[Path, int] = {}
    counted: set[int] = set()
    for path in _files(pair.directory):
        with suppress(FileNotFoundError):
            # A store's tables have two names each.
            if (found := path.stat()).st_ino not in counted:
                counted.add(found.st_ino)
                sizes[path.relative_to(pair.directory)] = found.st_blocks * 512

    def megabytes(has: Callable[[Path], bool]) -> float:
        return sum(size for path, size in sizes.items() if has(path)) / 1e6

    def is_store(path: Path) -> bool:
        return any(part.startswith("store") for part in path.parts[:-1])

    copies = [size for path, size in sizes.items() if path.suffix == ".copy"]
    levels = (
        pair.survivor.heap_bytes() / 1e6,
        pair.survivor.open_files(),
        pair.survivor.threads(),
        pair.gateway.heap_bytes() / 1e6,
        pair.gateway.open_files(),
        len(sizes),
        megabytes(lambda path: not is_store(path) and path.parts[0] != "copies"),
    )
    return dict(zip(LEVELS, levels, strict=True)) | {
        STORE: megabytes(is_store) / 2,
        COPY: fmean(copies or [0]) / 1e6,
        "copies": len(copies),
        ROLE: pair.survivor_is_active,
    }


def _files(folder: Path) -> Iterator[Path]:
    with suppress(FileNotFoundError):
        for entry in list(folder.iterdir()):
            yield from _files(entry) if entry.is_dir() else [entry]


def watch(pair: SoakedPair, seconds: int, stop: Event) -> Samples:
    samples: Samples = {}
    began = time.monotonic()
    for second in range(seconds):
        if stop.wait(began + second + 0.5 - time.monotonic()):
            break
        for name, value in sample(pair).items():
            samples.setdefault(name, []).append(value)
    return samples


def thirds(samples: Samples, name: str) -> tuple[float, float]:
    """The means of the middle third and of the last."""
    values, third = samples[name], len(samples[name]) // 3

    def mean(seconds: range) -> float:
        if name not in BY_ROLE:
            return fmean(values[second] for second in seconds)
        roles = [[values[at] for at in seconds if samples[ROLE][at] == role] for role in (0, 1)]
        return fmean(fmean(found) for found in roles if found)

    return mean(range(third, 2 * third)), mean(range(2 * third, len(values)))


def level_rows(samples: Samples, entries_in_a_third: float) -> list[Row]:
    def course(name: str, form: str) -> str:
        middle, last, peak = map(form.format, (*thirds(samples, name), max(samples[name])))
        return f"{middle}, then {last}; peak {peak}"

    rows = []
    for name, form in LEVELS.items():
        middle, last = thirds(samples, name)
        rows.append(Row(f"Soak: {name}", last / middle, TIMES, LEVEL, course(name, form)))
    for name in (STORE, COPY):
        middle, last = thirds(samples, name)
        growth = (last - middle) * 1e6 / entries_in_a_third
        measure = f"Soak: {name}, growth for each history entry"
        rows.append(Row(measure, growth, BYTES, HISTORY_ALLOWANCE, course(name, MEGABYTES)))
    # The oldest expires only when a new one is whole.
    rows.append(Row("Soak: most copies kept", max(samples["copies"]), COUNT, Target("at most", 3)))
    return rows


def soak(bench: Bench) -> Result:
    seconds, seed = bench.options.soak_seconds, bench.options.soak_seed
    suffered: list[tuple[float, str]] = []
    samples: Samples = {}

    def torment() -> None:
        began, stop = time.monotonic(), Event()
        with ThreadPoolExecutor(1) as pool:
            watching = pool.submit(watch, pair, seconds, stop)
            try:
                for due, name in schedule(seed, seconds):
                    time.sleep(max(0, began + due - time.monotonic()))
                    pair.settle()
                    if (now := time.monotonic() - began) > seconds:
                        break
                    say(f"  {now:.0f} s: {name}")
                    suffered.append((now, name))
                    ORDEALS[name](pair)
                    pair.settle()
                samples.update(watching.result())
            finally:
                stop.set()

    with bench.fresh(SoakedPair, SCALE) as pair:
        # The gateway answers every request within its hold time, and 60 s more.
        pair.load_options = [f"--rate={bench.options.soak_rate}", f"--seed={seed}", "--timeout=90s"]
        report = pair.load(CLIENTS, seconds, 0, torment, None)
        books = pair.books_of_each()
        if len(set(books.values())) > 1:
            raise CompareError(f"the books differ: {books}")

    kinds = Counter(name for _, name in suffered)
    ordeals = ", ".join(f"{name}: {kinds[name]}" for name in ORDEALS)
    errors = ", ".join(f"{kind}: {it['count']}" for kind, it in report["errors_by_kind"].items())
    latency = "median {p50:.1f} ms, p99 {p99:,.0f} ms".format(**report["latency_ms"])
    surplus = books["the active"].entries - pair.acknowledged
    audited = f"{pair.acknowledged:,} acknowledged; the books balance on both, and after a recovery"
    none = Target("at most", 0)
    rows = [
        Row(f"Soak of {seconds:,} s", report["rate"], RATE, detail=latency),
        Row("Soak: faults and changes", len(suffered), COUNT, detail=f"seed {seed}; {ordeals}"),
        Row("Soak: longest gap", report["longest_gap_ms"] / 1000, SECONDS),
        Row("Soak: failed requests", report["errors"], COUNT, none, errors),
        Row("Soak: history entries less acknowledged", surplus, COUNT, none, audited),
        *level_rows(samples, report["ok"] / 3),
    ]
    forms = LEVELS | {STORE: MEGABYTES, COPY: MEGABYTES}
    panels: list[Bars | Line] = [
        Line(f"Soak: {name}", form, samples[name]) for name, form in forms.items()
    ]
    return Result(rows, panels, {"load": report, "ordeals": suffered, ROLE: samples[ROLE]})
