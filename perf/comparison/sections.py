"""The measurements. To add one, write a function from Bench to Result and list it in SECTIONS.

A machine's speed drifts, so a ratio is taken within each round, and the median of those is quoted.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from statistics import fmean

from . import (
    cobol,
    commands,
    definitions,
    earlier,
    half_load,
    links,
    monitoring,
    plex,
    recovery,
    regions,
    security,
    soak,
    sql,
    standby,
    terminals,
    wholesale,
)
from .bench import BASE_SCALE, WARM_UP_SECONDS, Bench
from .downey import Downey
from .echo import Echo
from .postgres import Postgres
from .redis import Redis
from .results import (
    MEGABYTES,
    MILLISECONDS,
    RATE,
    SECONDS,
    SHARE,
    TIMES,
    Bars,
    Line,
    Result,
    Row,
    Target,
    median_row,
    ratios,
)

# How long the load goes on after a kill, so that the restart happens under it.
LOAD_AFTER_KILL_SECONDS = 3


def against_peers(
    measure: str, samples: dict[str, list[float]], targets: dict[str, Target | None]
) -> list[Row]:
    return [
        median_row(
            f"{measure}: Downey / {peer}",
            ratios(samples[Downey.name], theirs),
            TIMES,
            targets[peer],
        )
        for peer, theirs in samples.items()
        if peer != Downey.name and Downey.name in samples
    ]


def throughput(bench: Bench, peers: bool = True) -> Result:
    """The echo server takes turns with Downey, and has as many clients."""
    names = bench.options.systems if peers else (Downey.name,)
    entrants = {name: (bench.base(name), bench.best_clients(name)) for name in names}
    with ExitStack() as stack:
        if Downey.name in names:
            echo = stack.enter_context(bench.fresh(Echo, BASE_SCALE))
            entrants[Echo.name] = (echo, bench.clients[Downey.name])
        rates = bench.interleave(entrants)
    labelled = {f"{name}, {entrants[name][1]} clients": found for name, found in rates.items()}
    rows = [median_row(f"Throughput: {label}", found, RATE) for label, found in labelled.items()]
    echoes = rates.pop(Echo.name, None)
    rows += against_peers(
        "Throughput",
        rates,
        {Postgres.name: Target("at least", 7), Redis.name: Target("at least", 1.2)},
    )
    if echoes:
        shares = ratios(rates[Downey.name], echoes)
        rows.append(median_row("Throughput: Downey / echo", shares, SHARE, Target("at least", 0.4)))
    return Result(rows, [Bars("Durable debit/credit, transactions a second", RATE, labelled)])


def latency(bench: Bench) -> Result:
    """The mean time of a round trip is the inverse of the rate, whichever tool measures it."""
    rates = bench.interleave({name: (bench.base(name), 1) for name in bench.options.systems})
    means = {name: [1000 / rate for rate in found] for name, found in rates.items()}
    measure = "One client's latency"
    rows = [median_row(f"{measure}: {name}", found, MILLISECONDS) for name, found in means.items()]
    rows += against_peers(measure, means, {Postgres.name: Target("at most", 1), Redis.name: None})
    return Result(rows, [Bars("One client's mean latency (less is better)", MILLISECONDS, means)])


def other_scale(scale: int, share: float, bench: Bench) -> Result:
    clients = bench.best_clients(Downey.name)
    ours, base = f"Downey at scale {scale}", f"Downey at scale {BASE_SCALE}"
    with bench.fresh_downey(scale) as system:
        rates = bench.interleave(
            {ours: (system, clients), base: (bench.base(Downey.name), clients)}
        )
    shares = ratios(rates[ours], rates[base])
    rows = [
        median_row(f"Scale {scale}", rates[ours], RATE),
        median_row(f"Scale {scale} / scale {BASE_SCALE}", shares, SHARE, Target("at least", share)),
    ]
    return Result(rows, [Bars(f"Scale {scale}, transactions a second", RATE, rates)])


def long_run(bench: Bench) -> Result:
    clients, seconds = bench.best_clients(Downey.name), bench.options.long_seconds
    heap: list[float] = []

    def short_run() -> float:
        base = bench.turn(bench.base(Downey.name))
        return base.measure(clients, bench.options.seconds, WARM_UP_SECONDS)

    def watch_heap() -> None:
        began = time.monotonic() + WARM_UP_SECONDS
        for second in range(1, seconds + 1):
            time.sleep(max(0, began + second - time.monotonic()))
            heap.append(system.server.heap_bytes() / 1e6)

    with bench.fresh_downey(BASE_SCALE) as system:
        before = short_run()
        report = bench.turn(system).load(clients, seconds, WARM_UP_SECONDS, watch_heap)
        after = short_run()

    # Caches fill in the first third. Peaks are compared, since the heap swings with checkpoints.
    middle, last = max(heap[seconds // 3 : 2 * seconds // 3]), max(heap[2 * seconds // 3 :])
    measure, rate = f"{seconds} s run", report["rate"]
    stalls = f"p99 {report['latency_ms']['p99']:.1f} ms, "
    stalls += f"longest gap {report['longest_gap_ms']:.0f} ms"
    short = f"{RATE.format(before)} before, {RATE.format(after)} after"
    share = rate / fmean([before, after])
    thirds = "peak of the last third / peak of the middle third"
    rows = [
        Row(measure, rate, RATE, detail=stalls),
        Row(f"{measure} / short runs", share, SHARE, Target("at least", 0.6), short),
        Row(f"{measure}: peak heap", max(heap), MEGABYTES, Target("under", 1000)),
        Row(f"{measure}: heap growth", last / middle, TIMES, Target("at most", 1.1), thirds),
    ]
    rates = [float(second["ok"]) for second in report["series"][:seconds]]
    panels: list[Bars | Line] = [
        Line("Downey's rate over time", RATE, rates),
        Line("Downey's heap over time", MEGABYTES, heap),
    ]
    return Result(rows, panels, {"load": report})


def empty_start(bench: Bench) -> Result:
    times = []
    for _ in range(bench.options.rounds):
        with bench.fresh_downey(0) as system:
            times.append(system.start_seconds)
    row = median_row("Start, empty", times, SECONDS, Target("at most", 0.2))
    return Result([row], raw={"seconds": times})


def restart(bench: Bench) -> Result:
    clients, seconds = bench.best_clients(Downey.name), bench.options.seconds
    times: list[float] = []

    def crash() -> None:
        time.sleep(seconds)
        times.append(system.crash_and_restart())

    # Requests in flight are lost, and a system that is starting may refuse new ones.
    expected = ("connection lost", "status 8/74")
    with bench.fresh_downey(BASE_SCALE) as system:
        reports = [
            bench.turn(system).load(clients, seconds + LOAD_AFTER_KILL_SECONDS, 0, crash, expected)
            for _ in range(bench.options.rounds)
        ]
    row = median_row("Restart after `kill -9` at full load", times, SECONDS, Target("at most", 1))
    return Result([row], raw={"seconds": times, "loads": reports})


@dataclass(frozen=True)
class Section:
    run: Callable[[Bench], Result]
    needs_downey: bool = True


SECTIONS = {
    "throughput": Section(throughput, needs_downey=False),
    "echo": Section(partial(throughput, peers=False)),
    "half-load": Section(half_load.half_load),
    "wholesale": Section(wholesale.against_postgres),
    "latency": Section(latency, needs_downey=False),
    "earlier": Section(earlier.against_earlier),
    "scale-1": Section(partial(other_scale, 1, 0.95)),
    "scale-100": Section(partial(other_scale, 100, 0.7)),
    "long-run": Section(long_run),
    "start": Section(empty_start),
    "restart": Section(restart),
    "restart-by-size": Section(recovery.restart_by_size),
    "redo": Section(recovery.redo),
    "online-copy": Section(recovery.online_copy),
    "terminals": Section(terminals.idle_terminals),
    "queries": Section(commands.queries_under_load),
    "sql-select": Section(sql.keyed_select),
    "sql-scan": Section(partial(sql.scan, BASE_SCALE)),
    "sql-scan-100": Section(partial(sql.scan, 100)),
    "fast-path": Section(partial(regions.against_base, regions.FastPathDowney, "Fast Path", 1)),
    "999-regions": Section(
        partial(regions.against_base, regions.CrowdedDowney, "999 regions", 0.9)
    ),
    "cobol": Section(cobol.debit_credit),
    "cobol-scan": Section(cobol.scan),
    "monitoring": Section(monitoring.cost),
    "security": Section(security.cost),
    "10000-codes": Section(definitions.many_codes),
    "backlog": Section(regions.backlog),
    "link": Section(links.against_local),
    "link-delay": Section(links.with_delay),
    "plex": Section(plex.one_member),
    "plex-members": Section(plex.three_members),
    "plex-failures": Section(plex.failures),
    "pair": Section(standby.pair_throughput),
    "takeover": Section(partial(standby.outages, BASE_SCALE)),
    "takeover-100": Section(partial(standby.outages, 100)),
    "steady-pair": Section(standby.steadiness),
    "soak": Section(soak.soak),
}
