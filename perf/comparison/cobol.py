"""Debit/credit and a batch scan, written in COBOL."""

import shutil
import time
from pathlib import Path

from .bench import BASE_SCALE, Bench
from .downey import Downey
from .host import run
from .postgres import Postgres
from .results import RATE, TIMES, Result, Target, median_row, ratios

SOURCE = Path(__file__).resolve().parents[1] / "cobol"
# One region takes about this long to bring the accounts into the cache.
FILLING_SECONDS = 10


class CobolDowney(Downey):
    def _serve(self, *options: str, data: str = "data") -> None:
        shutil.copytree(SOURCE, self.directory / "programs", dirs_exist_ok=True)
        run(self.binary, "build", self.directory, env=self.env)
        super()._serve(*options, data=data)

    def scan_rate(self) -> float:
        """GN calls a second in a BMP, its start and its end included."""
        began = time.monotonic()
        count = run(self.binary, "run", self.directory, "SCAN", "--psb=BANK", env=self.env)
        return int(count) / (time.monotonic() - began)


def debit_credit(bench: Bench) -> Result:
    with bench.fresh(CobolDowney, BASE_SCALE) as system:
        peer = (bench.base(Postgres.name), bench.best_clients(Postgres.name))
        entrants = {"COBOL": (system, bench.best_clients(Downey.name)), "peer": peer}
        for entrant, clients in entrants.values():
            bench.turn(entrant).measure(clients, FILLING_SECONDS, 0)
        rates = bench.interleave(entrants)
    times = ratios(rates["COBOL"], rates["peer"])
    return Result(
        [
            median_row("Debit/credit in COBOL", rates["COBOL"], RATE),
            median_row("Debit/credit in COBOL / PostgreSQL", times, TIMES, Target("at least", 2)),
        ]
    )


def scan(bench: Bench) -> Result:
    with bench.fresh(CobolDowney, BASE_SCALE) as system:
        rates = [system.scan_rate() for _ in range(bench.options.rounds)]
    return Result([median_row("GN calls in a COBOL BMP", rates, RATE, Target("at least", 200_000))])
