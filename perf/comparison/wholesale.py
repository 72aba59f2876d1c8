"""The wholesale sample's orders and payments, beside the same work in PL/pgSQL."""

from collections import Counter
from pathlib import Path

from .bench import BASE_SCALE, Bench
from .downey import Downey
from .host import CompareError
from .postgres import Postgres
from .results import RATE, TIMES, Bars, Result, median_row, ratios

SCHEMA = Path(__file__).resolve().parents[1] / "wholesale.sql"
LINES = range(5, 16)
MISSING_ITEM = 10_001


def read_tally(name: str, tally: str) -> dict[str, int]:
    """Fails unless each thing has the same sum wherever it is recorded."""
    words = tally.split()
    lists = {word: set(it.split(",")) for word, it in zip(words[::2], words[1::2], strict=False)}
    if "ORDERS" not in lists or any(len(figures) > 1 for figures in lists.values()):
        raise CompareError(f"{name}'s wholesale data is inconsistent: {tally}")
    return {word: int(figure) for word, (figure,) in lists.items()}


class WholesaleDowney(Downey):
    sample = "wholesale"

    def __init__(self, folder: Path, scale: int, binary: Path) -> None:
        super().__init__(folder, scale, binary)
        self.load_options = ["--workload=wholesale"]
        self._replies: Counter[str] = Counter()

    def measure(self, clients: int, seconds: int, warm_up: int) -> float:
        report = self.load(clients, seconds, warm_up)
        self._replies.update({it.split()[0]: count for it, count in report["ok_by_reply"].items()})
        return float(report["rate"])

    def audit(self) -> None:
        tally = read_tally(self.name, self.inquire("TALLY"))
        if (tally["ORDERS"], tally["PAYMENTS"]) != (self._replies["ORDER"], self._replies["PAID"]):
            raise CompareError(f"{self.name} has {tally}, but its replies were {self._replies}")


class WholesalePostgres(Postgres):
    def start(self) -> None:
        self.start_empty()
        self._psql("--set=ON_ERROR_STOP=1", f"--set=scale={self.scale}", f"--file={SCHEMA}")
        self.settle()
        self._add_script(100 * len(LINES), "SELECT pay(:w, :d, :c, :a)", a="random(100, 500000)")
        for lines in LINES:
            self._add_order(99, lines, "random(1, 10000)")
            self._add_order(1, lines, str(MISSING_ITEM))

    def audit(self) -> None:
        tally = read_tally(self.name, self._sql("TABLE tally"))
        rollbacks = int(self._sql("SELECT last_value + is_called::int FROM rollbacks"))
        if tally["ORDERS"] + tally["PAYMENTS"] + rollbacks != self.acknowledged:
            raise CompareError(
                f"{self.name} has {tally} and {rollbacks} rollbacks, "
                f"after {self.acknowledged} acknowledged transactions"
            )

    def _add_order(self, weight: int, lines: int, last_item: str) -> None:
        items = {f"i{line}": "random(1, 10000)" for line in range(1, lines)} | {"i0": last_item}
        quantities = {f"q{line}": "random(1, 10)" for line in range(lines)}
        arrays = (f"ARRAY[:{', :'.join(names)}]::int[]" for names in (items, quantities))
        self._add_script(
            weight, f"CALL new_order(:w, :d, :c, {', '.join(arrays)})", **items, **quantities
        )

    def _add_script(self, weight: int, statement: str, **variables: str) -> None:
        variables |= {"w": f"random(1, {self.scale})", "d": "random(1, 10)", "c": "random(1, 300)"}
        script = self.folder / f"{len(self.scripts)}.sql"
        draws = "".join(f"\\set {name} {value}\n" for name, value in variables.items())
        script.write_text(f"{draws}{statement};\n")
        self.scripts.append(f"{script}@{weight}")


def against_postgres(bench: Bench) -> Result:
    with (
        bench.fresh(WholesaleDowney, BASE_SCALE) as ours,
        bench.fresh_peer(WholesalePostgres) as theirs,
    ):
        entrants = {
            system.name: (system, bench.options.clients.get(system.name) or bench.sweep(system)[0])
            for system in (ours, theirs)
        }
        rates = bench.interleave(entrants)
    labelled = {f"{name}, {entrants[name][1]} clients": found for name, found in rates.items()}
    rows = [median_row(f"Wholesale: {label}", found, RATE) for label, found in labelled.items()]
    times = ratios(rates[Downey.name], rates[Postgres.name])
    rows.append(median_row("Wholesale: Downey / PostgreSQL", times, TIMES))
    return Result(rows, [Bars("Orders and payments, transactions a second", RATE, labelled)])
