"""Latency at half of the peak rate, beside what the machine alone gives at the same pace."""

import time
from dataclasses import dataclass
from statistics import median

from .bench import BASE_SCALE, WARM_UP_SECONDS, Bench
from .downey import Downey, Json
from .echo import Echo, SyncedEcho
from .host import say
from .results import MILLISECONDS, RATE, Bars, Line, Result, Row, Target, median_row

LEAST_CHECKPOINTS = 3
POLL_SECONDS = 0.25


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


def percentile_row(label: str, report: Json, target: Target | None = None) -> Row:
    detail = "median {p50:.2f} ms, p99.9 {p999:.1f} ms, longest {max:.1f} ms"
    detail = f"{detail.format(**report['latency_ms'])}; {report['seconds']:.0f} s"
    measure = f"Half load, 99th percentile: {label}"
    return Row(measure, report["latency_ms"]["p99"], MILLISECONDS, target, detail)


def half_load(bench: Bench) -> Result:
    options, clients = bench.options, bench.best_clients(Downey.name)
    system = bench.base(Downey.name)
    assert isinstance(system, Downey)
    peaks = bench.interleave({Downey.name: (system, clients)})[Downey.name]
    rate, short = round(median(peaks) / 2), options.rounds * options.seconds
    pace, checkpoints = [f"--rate={rate}"], Checkpoints([])

    say(f"  {rate:,} a second for {3 * short} s")
    system.load_options = pace
    try:
        ours = bench.turn(system).load(
            clients, 3 * short, WARM_UP_SECONDS, lambda: checkpoints.watch(system, 3 * short)
        )
    finally:
        system.load_options = []
    reports = {Downey.name: ours}
    for kind in (Echo, SyncedEcho):
        with bench.fresh(kind, BASE_SCALE) as echo:
            echo.load_options = pace
            reports[kind.name] = echo.load(clients, short, WARM_UP_SECONDS)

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
        *(percentile_row(kind.name.lower(), reports[kind.name]) for kind in (Echo, SyncedEcho)),
    ]
    percentiles = {name: [report["latency_ms"]["p99"]] for name, report in reports.items()}
    longest = [float(second["max_ms"]) for second in ours["series"][: 3 * short]]
    panels: list[Bars | Line] = [
        Bars("99th percentile at half load (less is better)", MILLISECONDS, percentiles),
        Line("Downey's longest latency in each second at half load", MILLISECONDS, longest),
    ]
    return Result(rows, panels, {"loads": reports, "checkpoints_at_seconds": checkpoints.ended})
