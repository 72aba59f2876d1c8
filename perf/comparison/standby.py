"""The measurements of a pair: its rate, its outages, and its steadiness under load."""

import time
from collections.abc import Callable
from functools import partial

from .bench import BASE_SCALE, WARM_UP_SECONDS, Bench
from .downey import Downey
from .pair import Pair
from .results import RATE, SECONDS, SHARE, Bars, Result, Row, Target, median_row, ratios

FAULTS: dict[str, tuple[Callable[[Pair], float], float]] = {
    "`kill -9`": (Pair.kill_active, 0.3),
    "a freeze": (Pair.freeze_active, 1.5),
    "a planned switch": (Pair.switch, 0.1),
}
LOAD_BEFORE_FAULT_SECONDS = 2


def pair_throughput(bench: Bench) -> Result:
    clients, single = bench.best_clients(Downey.name), bench.base(Downey.name)
    with bench.fresh(Pair, BASE_SCALE) as pair:
        rates = bench.interleave({Pair.name: (pair, clients), "One system": (single, clients)})
    shares = ratios(rates[Pair.name], rates["One system"])
    rows = [
        median_row(Pair.name, rates[Pair.name], RATE),
        median_row(f"{Pair.name} / one system", shares, SHARE, Target("at least", 0.55)),
    ]
    return Result(rows, [Bars("With a standby, transactions a second", RATE, rates)])


def outages(scale: int, bench: Bench) -> Result:
    clients = bench.best_clients(Downey.name)
    times: dict[str, list[float]] = {fault: [] for fault in FAULTS}

    def strike(fault: str) -> None:
        time.sleep(LOAD_BEFORE_FAULT_SECONDS)
        times[fault].append(FAULTS[fault][0](pair))

    with bench.fresh(Pair, scale) as pair:
        for _ in range(bench.options.rounds):
            for fault in FAULTS:
                # The load stays on the system that is struck, so it meets errors of every kind.
                pair.load(clients, LOAD_BEFORE_FAULT_SECONDS + 1, 0, partial(strike, fault), None)
                pair.protect()
    measure = f"Outage at full load, scale {scale}, after "
    rows = [
        median_row(measure + fault, times[fault], SECONDS, Target("under", limit))
        for fault, (_, limit) in FAULTS.items()
    ]
    return Result(rows, raw={"seconds": times})


def steadiness(bench: Bench) -> Result:
    clients, seconds = bench.best_clients(Downey.name), 2 * bench.options.long_seconds
    with bench.fresh(Pair, BASE_SCALE) as pair:
        epoch = pair.epoch()
        report = pair.load(clients, seconds, WARM_UP_SECONDS)
        changes = pair.epoch() - epoch
    detail = f"{RATE.format(report['rate'])}, longest gap {report['longest_gap_ms']:.0f} ms"
    measure = f"False takeovers in {seconds} s at full load"
    row = Row(measure, changes, "{:.0f}", Target("at most", 0), detail)
    return Result([row], raw={"load": report})
