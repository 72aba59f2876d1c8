"""What 10,000 defined transactions cost."""

from .bench import Bench
from .downey import Downey
from .results import RATE, SECONDS, TIMES, Bars, Result, Target, median_row, ratios

CODES = 10_000
CODES_FOR_A_PROGRAM = 100
SOURCE = "defs/MANY.asm"
CLIENTS = 512
SCALE = 1
STARTS_IN_A_ROUND = 2


class ManyCodesDowney(Downey):
    """The idle codes are in the busy one's class, and sort before it."""

    def _serve(self, *options: str, data: str = "data") -> None:
        # A timed restart must not include the writing of the source.
        if not (self.directory / SOURCE).exists():
            self._write_source()
        super()._serve(*options, data=data)

    def _write_source(self) -> None:
        lines = []
        for number in range(CODES):
            if number % CODES_FOR_A_PROGRAM == 0:
                lines.append(f" APPLCTN GPSB=P{number:05}\n")
            lines.append(f" TRANSACT CODE=C{number:05},MODE=SNGL\n")
        (self.directory / SOURCE).write_text("".join(lines))


def many_codes(bench: Bench) -> Result:
    """A start has no log to redo. A restart follows a turn of load."""
    clients, label, base = bench.clients.get(Downey.name, CLIENTS), f"{CODES:,} codes", "4 codes"
    starts: dict[str, list[float]] = {label: [], base: []}
    restarts: dict[str, list[float]] = {label: [], base: []}
    with bench.fresh(ManyCodesDowney, SCALE) as many, bench.fresh_downey(SCALE) as few:
        systems = {label: many, base: few}
        for _ in range(bench.options.rounds * STARTS_IN_A_ROUND):
            for name, system in systems.items():
                starts[name].append(bench.turn(system).crash_and_restart())
        rates = bench.interleave({name: (system, clients) for name, system in systems.items()})
        for _ in range(bench.options.rounds):
            for name, system in systems.items():
                bench.turn(system).measure(clients, 1, 0)
                restarts[name].append(system.crash_and_restart())
    most = Target("at most", 1.2)
    slowness = ratios(rates[base], rates[label])
    rows = [median_row(f"{label}: time for a transaction", slowness, TIMES, most)]
    for what, times in (("start", starts), ("restart after load", restarts)):
        rows.append(median_row(f"{label}: {what}", ratios(times[label], times[base]), TIMES, most))
        rows += [median_row(f"A {what} with {name}", it, SECONDS) for name, it in times.items()]
    panels = Bars(f"{label} at scale {SCALE}, transactions a second", RATE, rates)
    return Result(rows, [panels], raw={"rates": rates, "starts": starts, "restarts": restarts})
