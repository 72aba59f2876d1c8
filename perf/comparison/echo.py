"""What the machine allows any server: `downey load` against `echo.c`, which does no work."""

from pathlib import Path

from .downey import Downey
from .host import LOOPBACK, Server, free_port, run

SOURCE = Path(__file__).resolve().parents[1] / "echo.c"


class Echo(Downey):
    """It takes Downey's requests from Downey's generator, and keeps no books."""

    name = "Echo"

    def start(self) -> None:
        program, log, port = self.folder / "echo", self.folder / "log", free_port()
        run("cc", "-O2", "-o", program, SOURCE)
        self.servers.append(Server(program, port, *self._arguments(), log=log))
        self.server.wait_for("the echo server", lambda: "listening" in log.read_text())
        self.endpoints = {"connect": f"{LOOPBACK}:{port}"}

    def audit(self) -> None:
        pass

    def _arguments(self) -> list[Path]:
        return []

    def _load_target(self) -> str:
        return f"--connect={self.endpoints['connect']}"


class SyncedEcho(Echo):
    """It writes and syncs whatever requests have gathered, and then answers them."""

    name = "Echo after a sync"

    def _arguments(self) -> list[Path]:
        return [self.folder / "requests"]
