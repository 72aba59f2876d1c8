"""A protected pair of Downey systems with a file witness, and the faults that it must survive."""

import http.client
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from .downey import Downey, Json
from .host import CompareError, Server, run

DATA_FOLDERS = ("data", "second")


class Pair(Downey):
    """Requests go to the active, which is always the last of `servers`."""

    name = "A protected pair"

    def __init__(self, folder: Path, scale: int, binary: Path) -> None:
        super().__init__(folder, scale, binary)
        self._members: dict[str, tuple[Server, Json]] = {}
        self._active = DATA_FOLDERS[0]

    def start(self) -> None:
        sample = ["--sample", "bank", "--scale", self.scale]
        run(self.binary, "init", self.directory, *sample, env=self.env)
        self._start_member(self._active)
        self.server.wait_for("the first system to become active", self._is_active)
        self._start_member(self._alternate())
        self.protect()

    def protect(self) -> None:
        """Brings back whichever system was struck, and waits until it could take over."""
        server, _ = self._members[self._alternate()]
        server.thaw()
        if server.process.poll() is not None:
            self._start_member(self._alternate())
        self.server.wait_for("the pair to be protected", self._is_protected)

    def kill_active(self) -> float:
        return self._outage(self.server.kill)

    def freeze_active(self) -> float:
        frozen = self.server
        seconds = self._outage(frozen.freeze)
        frozen.thaw()
        return seconds

    def switch(self) -> float:
        def order() -> None:
            status, reply = self._http("POST", "/v1/commands", {"command": "/SWITCH SYSTEM"})
            if status != 200 or reply["rc"]:
                raise CompareError(f"/SWITCH SYSTEM answered {status}: {reply}")

        return self._outage(order)

    def epoch(self) -> int:
        """Every change of roles raises it."""
        return self.metric("xrf_epoch")

    def _outage(self, strike: Callable[[], None]) -> float:
        """The time from the start of `strike` until the other system has committed."""
        if not self._is_protected():
            raise CompareError("the pair lost its protection under load")
        began = time.monotonic()
        strike()
        self._point_at(self._alternate())
        self.server.wait_for("the alternate to run a transaction", self._commits)
        return time.monotonic() - began

    def _alternate(self) -> str:
        return next(data for data in DATA_FOLDERS if data != self._active)

    def _start_member(self, data: str) -> None:
        witness = f"--set=xrf.witness=file:{self.folder / 'witness'}"
        self._serve(witness, data=data)
        self._members[data] = (self.server, self.endpoints)
        self._point_at(self._active)

    def _point_at(self, active: str) -> None:
        self._active = active
        order = sorted(self._members, key=lambda data: data == active)
        self.servers = [self._members[data][0] for data in order]
        self.endpoints = self._members[active][1]

    def _is_protected(self) -> bool:
        with suppress(OSError, http.client.HTTPException):
            status = self._http("GET", "/v1/status")[1]
            return bool(status["role"] == "active" and status["protected"])
        return False
