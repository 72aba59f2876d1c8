"""What every measured system has in common: a bank, a server and a load generator."""

import signal
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from .host import CompareError, Server

ACCOUNTS_PER_BRANCH = 100_000
TELLERS_PER_BRANCH = 10


@dataclass(frozen=True)
class Books:
    """The sums of the balances and of the history, and the length of the history."""

    accounts: int
    tellers: int
    branches: int
    history: int
    entries: int


class System(ABC):
    """One server, with a bank of some scale in a folder of its own."""

    name: ClassVar[str]
    client_counts: ClassVar[tuple[int, ...]]
    stop_signal: ClassVar[signal.Signals] = signal.SIGTERM

    def __init__(self, folder: Path, scale: int) -> None:
        self.folder = folder
        self.scale = scale
        self.servers: list[Server] = []
        self.acknowledged = 0
        self.in_doubt = 0

    @property
    def server(self) -> Server:
        return self.servers[-1]

    @abstractmethod
    def start(self) -> None:
        """Loads the bank and starts the server."""

    @abstractmethod
    def version(self) -> str: ...

    @abstractmethod
    def measure(self, clients: int, seconds: int, warm_up: int) -> float:
        """Runs debit/credit in a closed loop, and returns transactions a second."""

    @abstractmethod
    def books(self) -> Books: ...

    def audit(self) -> None:
        """Fails unless the books balance, and hold each acknowledged transaction once."""
        books = self.books()
        balanced = books.accounts == books.tellers == books.branches == books.history
        if not balanced or not 0 <= books.entries - self.acknowledged <= self.in_doubt:
            raise CompareError(
                f"{self.name} at scale {self.scale} fails its audit: {books}, after "
                f"{self.acknowledged} acknowledged transactions and {self.in_doubt} in doubt"
            )

    def freeze(self) -> None:
        for server in self.servers:
            server.freeze()

    def thaw(self) -> None:
        for server in self.servers:
            server.thaw()

    def stop(self) -> None:
        while self.servers:
            self.servers.pop().stop(self.stop_signal)
