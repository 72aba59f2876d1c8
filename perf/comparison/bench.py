"""Starts systems when a section first needs them, and lets only one run at a time.

Invariant: while one system is measured, every other is frozen by SIGSTOP and its writes are
flushed. Its vacuum, compaction or log rewrite then goes on in its own next turn.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .downey import Downey
from .host import CompareError, say
from .postgres import Postgres
from .redis import Redis
from .system import System

PEERS: dict[str, type[Postgres | Redis]] = {Postgres.name: Postgres, Redis.name: Redis}
SYSTEM_NAMES = (Downey.name, *PEERS)
BASE_SCALE = 10
WARM_UP_SECONDS = 1
# Enough for a system at the base scale to read its data into its cache.
FIRST_WARM_UP_SECONDS = 4
MEMORY = Path("/dev/shm")
S = TypeVar("S", bound=System)
D = TypeVar("D", bound=Downey)


@dataclass(frozen=True)
class Options:
    systems: tuple[str, ...]
    clients: dict[str, int]
    rounds: int
    seconds: int
    sweep_seconds: int
    long_seconds: int
    soak_seconds: int
    soak_rate: int
    soak_seed: int
    backlog: int
    downey: Path
    earlier: Path | None


class Bench:
    def __init__(self, options: Options, scratch: Path) -> None:
        self.options = options
        self.clients = dict(options.clients)
        self.sweeps: dict[str, dict[int, float]] = {}
        self.versions: dict[str, str] = {}
        self._scratch = scratch
        self._running: list[System] = []
        self._base: dict[str, System] = {}
        self._warm: list[System] = []

    def base(self, name: str) -> System:
        """The system of this name at the base scale, which all sections share."""
        if name not in self._base:
            folder = self._folder(name)
            self._base[name] = self._start(
                PEERS[name](folder, BASE_SCALE)
                if name in PEERS
                else Downey(folder, BASE_SCALE, self.options.downey)
            )
        return self._base[name]

    def fresh(self, kind: type[D], scale: int) -> AbstractContextManager[D]:
        """A system for one section alone, which is audited afterwards."""
        return self._briefly(kind(self._folder(Downey.name), scale, self.options.downey))

    def fresh_in_memory(self, scale: int) -> AbstractContextManager[Downey]:
        """As `fresh`, with files that never reach a disk. Its work is not durable."""
        folder = Path(tempfile.mkdtemp(prefix="downey-", dir=MEMORY))
        return self._briefly(Downey(folder, scale, self.options.downey))

    def fresh_peer(self, kind: type[Postgres]) -> AbstractContextManager[Postgres]:
        return self._briefly(kind(self._folder(kind.name), BASE_SCALE))

    def fresh_downey(self, scale: int) -> AbstractContextManager[Downey]:
        return self.fresh(Downey, scale)

    def turn(self, system: S) -> S:
        """Makes `system` the only one that runs."""
        for other in self._running:
            if other is not system:
                other.freeze()
        os.sync()
        system.thaw()
        return system

    def best_clients(self, name: str) -> int:
        if name not in self.clients:
            self.clients[name], self.sweeps[name] = self.sweep(self.base(name))
        return self.clients[name]

    def sweep(self, system: System) -> tuple[int, dict[int, float]]:
        """Doubles the clients until two counts in a row bring no better rate.

        Returns the best count, and the rate of each.
        """
        rates: dict[int, float] = {}
        self.turn(system)
        for clients in system.client_counts:
            warm_up = 0 if rates else WARM_UP_SECONDS
            rates[clients] = system.measure(clients, self.options.sweep_seconds, warm_up)
            say(f"  sweep: {system.name}, {clients} clients: {rates[clients]:,.0f} a second")
            if clients >= 4 * max(rates, key=rates.__getitem__):
                break
        return max(rates, key=rates.__getitem__), rates

    def interleave(self, entrants: Mapping[str, tuple[System, int]]) -> dict[str, list[float]]:
        """Measures each system with its clients once a round, and rotates who goes first."""
        labels = list(entrants)
        rates: dict[str, list[float]] = {label: [] for label in labels}
        for number in range(self.options.rounds):
            first = number % len(labels)
            for label in labels[first:] + labels[:first]:
                system, clients = entrants[label]
                warm_up = self._warm_up(system)
                rate = self.turn(system).measure(clients, self.options.seconds, warm_up)
                say(f"  round {number + 1}: {label}: {rate:,.0f} a second")
                rates[label].append(rate)
        return rates

    def audit(self) -> list[str]:
        """Audits the shared systems, and returns what went wrong."""
        failures = []
        for system in self._base.values():
            say(f"Auditing {system.name}")
            try:
                self.turn(system).audit()
            except CompareError as error:
                failures.append(str(error))
        return failures

    def close(self) -> None:
        while self._running:
            self._discard(self._running[-1])

    @contextmanager
    def _briefly(self, system: S) -> Iterator[S]:
        self._start(system)
        try:
            yield system
            if system.scale:
                self.turn(system).audit()
        finally:
            self._discard(system)

    def _warm_up(self, system: System) -> int:
        if system.scale < BASE_SCALE or system in self._warm:
            return WARM_UP_SECONDS
        self._warm.append(system)
        return FIRST_WARM_UP_SECONDS

    def _folder(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{name.lower()}-", dir=self._scratch))

    def _start(self, system: S) -> S:
        say(f"  starting {system.name}" + (f" at scale {system.scale}" if system.scale else ""))
        self._running.append(system)
        try:
            self.turn(system).start()
            self.versions[Downey.name if isinstance(system, Downey) else system.name] = (
                system.version()
            )
        except CompareError:
            self._discard(system)
            raise
        return system

    def _discard(self, system: System) -> None:
        system.stop()
        self._running.remove(system)
        shutil.rmtree(system.folder)
