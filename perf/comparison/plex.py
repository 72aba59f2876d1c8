"""An IMSplex on a PostgreSQL of its own, which is set up as the one that pgbench drives."""

import shutil
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import partial
from pathlib import Path

from .bench import BASE_SCALE, WARM_UP_SECONDS, Bench
from .cobol import SOURCE
from .downey import Downey, Json
from .host import Server, run
from .postgres import Postgres
from .results import RATE, SECONDS, SHARE, TIMES, Result, Target, median_row, ratios

CLIENTS = 256
# With its usual PARLIM, DEBCRED has one region, which would make one read at a time.
PARALLEL_LIMIT = 8
WAITING_REGIONS = 4
LOAD_BEFORE_FAULT_SECONDS = 1
FAULTS: dict[str, tuple[Callable[[Server], None], int]] = {
    "`kill -9`": (Server.kill, 1),
    "freeze": (Server.freeze, 5),
}


class Plex(Downey):
    """Requests go to the first member. `servers` has the engine, and then the members."""

    name = "A plex of one member"
    # A member that is frozen between turns has not failed.
    settings: tuple[str, ...] = ("plex.timeout=1h",)

    def __init__(self, folder: Path, scale: int, binary: Path) -> None:
        super().__init__(folder, scale, binary)
        self.members: list[Json] = []

    def start(self) -> None:
        self.folder.chmod(0o711)
        engine = Postgres(self.folder / "engine", 0)
        engine.folder.mkdir()
        engine.servers = self.servers
        self.env["DOWNEY_PLEX_URL"] = engine.start_empty()
        sample = ["--sample", "bank", "--scale", self.scale]
        run(self.binary, "init", self.directory, *sample, env=self.env)
        engine.settle()
        self._install_programs()
        self.resize(1)
        self.command(f"UPD TRAN NAME(DEBCRED) SET(PARLIM({PARALLEL_LIMIT}))")

    def resize(self, count: int) -> None:
        """Stops the last members, or starts more."""
        while len(self.members) > count:
            self.members.pop()
            self.servers.pop().stop(self.stop_signal)
        while (number := len(self.members) + 1) <= count:
            options = (f"--set={it}" for it in (f"system.id=IMS{number}", *self.settings))
            self._serve(*options, data=f"data{number}")
            self.server.wait_for(f"IMS{number} to become active", self._is_active)
            self.members.append(self.endpoints)
        self.endpoints = self.members[0]

    def load_each(self, load: Callable[[Downey], Json]) -> list[Json]:
        """Runs a load on every member at once."""
        views = [copy(self) for _ in self.members]
        for view, endpoints in zip(views, self.members, strict=True):
            view.endpoints, view.acknowledged, view.in_doubt = endpoints, 0, 0
        with ThreadPoolExecutor(len(views)) as pool:
            reports = list(pool.map(load, views))
        # Only debit/credit leaves history to audit.
        if not self.load_options:
            self.acknowledged += sum(view.acknowledged for view in views)
            self.in_doubt += sum(view.in_doubt for view in views)
        return reports

    def _install_programs(self) -> None:
        """The sample's own are in the binary."""


class Waiting(Plex):
    """TRANSFER holds an account for 20 ms."""

    settings = (f"regions.count={WAITING_REGIONS}",)

    def __init__(self, folder: Path, scale: int, binary: Path) -> None:
        super().__init__(folder, scale, binary)
        self.load_options = ["--workload=transfer"]

    def _install_programs(self) -> None:
        shutil.copytree(SOURCE.with_name("waiting"), self.directory / "programs")
        shutil.copy(SOURCE / "PCBS.cpy", self.directory / "programs")
        run(self.binary, "build", self.directory, env=self.env)


class Watchful(Plex):
    settings = ()


def one_member(bench: Bench) -> Result:
    peer = (bench.base(Postgres.name), bench.best_clients(Postgres.name))
    with bench.fresh(Plex, BASE_SCALE) as plex:
        rates = bench.interleave({Plex.name: (plex, CLIENTS), Postgres.name: peer})
    shares = ratios(rates[Plex.name], rates[Postgres.name])
    rows = [median_row(name, found, RATE) for name, found in rates.items()]
    rows.append(median_row(f"{Plex.name} / PostgreSQL", shares, SHARE, Target("at least", 0.5)))
    return Result(rows)


def three_members(bench: Bench) -> Result:
    def load(member: Downey) -> Json:
        return member.load(2 * WAITING_REGIONS, bench.options.seconds, WARM_UP_SECONDS)

    rates: dict[int, list[float]] = {1: [], 3: []}
    with bench.fresh(Waiting, 1) as plex:
        for _ in range(bench.options.rounds):
            for count, found in rates.items():
                plex.resize(count)
                found.append(sum(report["rate"] for report in plex.load_each(load)))
    measure = f"A program that waits 20 ms, {WAITING_REGIONS} regions each: "
    return Result(
        [
            median_row(measure + "one member", rates[1], RATE),
            median_row(measure + "three", rates[3], RATE),
            median_row("Three / one", ratios(rates[3], rates[1]), TIMES, Target("at least", 2.7)),
        ]
    )


def failures(bench: Bench) -> Result:
    """With one branch, every transaction needs a lock that the member which is struck may have."""

    def load(fault: str, member: Downey) -> Json:
        strike, limit = FAULTS[fault]
        if member.endpoints is not plex.members[-1]:
            return member.load(4, LOAD_BEFORE_FAULT_SECONDS + limit + 1, 0)

        def meanwhile() -> None:
            time.sleep(LOAD_BEFORE_FAULT_SECONDS)
            strike(plex.server)
            time.sleep(limit + 1)
            plex.server.kill()

        return member.load(4, LOAD_BEFORE_FAULT_SECONDS + 1, 0, meanwhile, None)

    gaps: dict[str, list[float]] = {fault: [] for fault in FAULTS}
    with bench.fresh(Watchful, 1) as plex:
        for _ in range(bench.options.rounds):
            for fault, found in gaps.items():
                plex.resize(3)
                survivors = plex.load_each(partial(load, fault))[:-1]
                found.append(max(report["longest_gap_ms"] for report in survivors) / 1000)
                plex.resize(2)
    measure = "The others' longest wait after a member's "
    rows = [
        median_row(measure + fault, gaps[fault], SECONDS, Target("under", limit))
        for fault, (_, limit) in FAULTS.items()
    ]
    return Result(rows, raw={"seconds": gaps})
