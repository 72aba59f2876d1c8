"""Latency at half of the peak rate, beside what the machine alone gives at the same pace."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .bench import BASE_SCALE, FIRST_WARM_UP_SECONDS, WARM_UP_SECONDS, Bench
from .downey import Downey, Json
from .echo import Echo, SyncedEcho
from .host import say
from .results import MILLISECONDS, RATE, Bars, Line, Result, Row, Target, median_row

LEAST_CHECKPOINTS = 3
POLL_SECONDS = 0.25
STEAL_COLUMN = 8
DISKLESS = "Downey with its files in memory"


@dataclass
class Checkpoints:
    """The times at which checkpoints were seen to have ended, and how many were ordered."""

    ended: list[float]
    ordered: int = 0

    def watch(self, system: Downey, seconds: int) -> None:
        """Orders one whenever the system's own would be too few for a run of this length."""
        began = time.monotonic() + WARM_UP_SECONDS
        time.sleep(WARM_UP_SECONDS)
        position = system.metric("checkpoint_position")
        while (now := time.monotonic() - began) < seconds:
            if (found := system.metric("checkpoint_position")) != position:
                position = found
                self.ended.append(now)
            elif now > seconds * (len(self.ended) + 1) / (LEAST_CHECKPOINTS + 0.5):
                system.command("/CHECKPOINT")
                self.ordered += 1
                continue
            time.sleep(POLL_SECONDS)


def stolen_seconds() -> float:
    """For how long the host of this virtual machine has held up each processor, on average."""
    ticks = int(Path("/proc/stat").read_text().split()[STEAL_COLUMN])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def paced(
    system: Downey, clients: int, rate: int, seconds: int, checkpoints: Checkpoints | None = None
) -> Json:
    """The report of an open loop, with the share of its time that the host took."""
    say(f"  {rate:,} a second for {seconds} s")
    began, stolen = time.monotonic(), stolen_seconds()
    system.load_options = [f"--rate={rate}"]
    try:
        report = system.load(
            clients,
            seconds,
            WARM_UP_SECONDS,
            lambda: checkpoints.watch(system, seconds) if checkpoints else None,
        )
    finally:
        system.load_options = []
    return report | {"stolen": (stolen_seconds() - stolen) / (time.monotonic() - began)}


def percentile_row(label: str, report: Json, target: Target | None = None) -> Row:
    detail = "median {p50:.2f} ms, p99.9 {p999:.1f} ms, longest {max:.1f} ms"
    detail = f"{detail.format(**report['latency_ms'])}; {report['seconds']:.0f} s"
    detail += f", of which the host took {report['stolen']:.1%}"
    measure = f"Half load, 99th percentile: {label}"
    return Row(measure, report["latency_ms"]["p99"], MILLISECONDS, target, detail)


def half_load(bench: Bench) -> Result:
    options, clients = bench.options, bench.best_clients(Downey.name)
    system = bench.base(Downey.name)
    assert isinstance(system, Downey)
    peaks = bench.interleave({Downey.name: (system, clients)})[Downey.name]
    rate, short = round(median(peaks) / 2), options.rounds * options.seconds
    checkpoints = Checkpoints([])

    ours = paced(bench.turn(system), clients, rate, 3 * short, checkpoints)
    reports = {Downey.name: ours}
    for kind in (Echo, SyncedEcho):
        with bench.fresh(kind, BASE_SCALE) as echo:
            reports[kind.name.lower()] = paced(echo, clients, rate, short)
    with bench.fresh_in_memory(BASE_SCALE) as diskless:
        diskless.measure(clients, options.seconds, FIRST_WARM_UP_SECONDS)
        reports[DISKLESS] = paced(diskless, clients, rate, 3 * short, Checkpoints([]))

    rows = [
        median_row("Half load: the peak rate", peaks, RATE),
        Row("Half load: the rate", ours["rate"], RATE, detail=f"open loop, {clients} clients"),
        Row(
            "Half load: checkpoints",
            len(checkpoints.ended),
            "{:.0f}",
            Target("at least", LEAST_CHECKPOINTS),
            f"{checkpoints.ordered} of them by `/CHECKPOINT`",
        ),
        percentile_row(Downey.name, ours, Target("under", 10)),
        *(percentile_row(name, report) for name, report in reports.items() if report is not ours),
    ]
    percentiles = {name: [report["latency_ms"]["p99"]] for name, report in reports.items()}
    longest = [float(second["max_ms"]) for second in ours["series"][: 3 * short]]
    panels: list[Bars | Line] = [
        Bars("99th percentile at half load (less is better)", MILLISECONDS, percentiles),
        Line("Downey's longest latency in each second at half load", MILLISECONDS, longest),
    ]
    return Result(rows, panels, {"loads": reports, "checkpoints_at_seconds": checkpoints.ended})
