"""A pair behind a gateway, and what the soak does to it.

Invariant: the member in `data` and the gateway are never killed. A new process starts with a new
heap, so only one that lives through the whole run can show a leak.
"""

import json
import time
from collections.abc import Callable
from pathlib import Path

from .downey import Json
from .host import CompareError, Server, run
from .pair import DATA_FOLDERS, Pair
from .system import Books

SURVIVOR, VICTIM = DATA_FOLDERS
# Twice `xrf.timeout`, so that the partner gives the frozen member up.
FREEZE_SECONDS = 2
# A day's routine in minutes, so that copies and archives expire many times in a run.
RETENTION = {
    "DOWNEY_RECOVERY_COPIES": "copies",
    "DOWNEY_RECOVERY_ARCHIVES": "archives",
    "DOWNEY_RECOVERY_COPY_INTERVAL": "2m",
    "DOWNEY_RECOVERY_GENMAX": "2",
    "DOWNEY_LOG_ARCHIVE_SIZE": "32MiB",
}
# A cache that is still filling after the first third would look like a leak.
SMALL_CACHE = {"DOWNEY_STORE_CACHE_SIZE": "48MiB"}


class SoakedPair(Pair):
    """The load goes through the gateway, which gives each request an idempotency key."""

    gateway: Server | None = None

    def __init__(self, folder: Path, scale: int, binary: Path) -> None:
        super().__init__(folder, scale, binary)
        self.env |= RETENTION | SMALL_CACHE
        self._gateway_address = ""
        self._changes = 0
        self.survivor_is_active = True

    @property
    def survivor(self) -> Server:
        return self._members[SURVIVOR][0]

    def start(self) -> None:
        super().start()
        log, witness = self.folder / "gateway.log", f"--witness=file:{self.folder / 'witness'}"
        self.gateway = Server(self.binary, "gateway", witness, "--free-ports", log=log)

        def announcement() -> Json | None:
            lines = log.read_text().splitlines(keepends=True)
            return next((json.loads(it) for it in lines if it[0] + it[-2:] == "{}\n"), None)

        self._gateway_address = self.gateway.wait_for("the gateway", announcement)["http"]
        self.endpoints = {"http": self._gateway_address}
        self.gateway.wait_for("the gateway to find the active", self._is_active)
        self.settle()

    def stop(self) -> None:
        if self.gateway:
            self.gateway.stop(self.stop_signal)
        super().stop()

    def settle(self) -> None:
        """Waits until the pair is protected, and finds out which member is the active."""

        def is_found() -> bool:
            for data, (server, _) in self._members.items():
                if (status := server.process.poll()) is not None:
                    tail = server.log.read_text(errors="replace")[-2000:]
                    raise CompareError(f"the member in {data} ended with {status}:\n{tail}")
                self._point_at(data)
                if self._is_protected():
                    return True
            time.sleep(0.05)
            return False

        self.survivor.wait_for("the pair to be protected", is_found)
        self.survivor_is_active = self._active == SURVIVOR

    def planned_switch(self) -> None:
        before = self._active
        self.command("/SWITCH SYSTEM")
        self._point_at(self._alternate())
        self.server.wait_for(f"the member in {before} to be relieved", self._is_active)

    def kill_the_active(self) -> None:
        self._give_active_role_to(VICTIM)
        self._kill_victim()

    def kill_the_alternate(self) -> None:
        self._give_active_role_to(SURVIVOR)
        self._kill_victim()

    def freeze_the_active(self) -> None:
        self._freeze(self._active)

    def freeze_the_alternate(self) -> None:
        self._freeze(self._alternate())

    def change_online(self) -> None:
        """Replaces a field in the DBD of the accounts, which every transaction updates."""
        self._changes += 1
        dbd = self.directory / "defs/ACCTDB.dbd"
        lines = [line for line in dbd.read_text().splitlines() if "NAME=NOTE" not in line]
        end = next(index for index, line in enumerate(lines) if "DBDGEN" in line)
        lines.insert(end, f"         FIELD NAME=NOTE{self._changes % 10_000},START=13,BYTES=8")
        dbd.write_text("\n".join(lines) + "\n")
        self.command("/MODIFY PREPARE ALL NOQSTOP")
        self.command("/MODIFY COMMIT")

    def books_of_each(self) -> dict[str, Books]:
        """The books of both members, and of a recovery from the copies and the log."""
        self.settle()
        found = {"the active": self.books()}
        self.planned_switch()
        self.settle()
        found["the alternate"] = self.books()
        into, data = self.directory / "rehearsal", self.directory / self._active
        recover = ["db", "recover", self.directory, f"--data={data}", f"--into={into}"]
        run(self.binary, *recover, env=self.env)
        self._serve("--set=recovery.copy_interval=0s", "--set=recovery.archives=", data=into.name)
        self.server.wait_for("the recovered system to become active", self._is_active)
        found["a recovery"] = self.books()
        self.servers.pop().kill()
        self.settle()
        return found

    def _load_target(self) -> str:
        return f"--to={self._gateway_address}"

    def _give_active_role_to(self, data: str) -> None:
        if self._active != data:
            self.planned_switch()
            self.settle()

    def _kill_victim(self) -> None:
        self._members[VICTIM][0].kill()
        self._point_at(SURVIVOR)
        self.server.wait_for("the survivor to be active", self._is_active)
        self._start_member(VICTIM)

    def _freeze(self, data: str) -> None:
        server, _ = self._members[data]
        server.freeze()
        time.sleep(FREEZE_SECONDS)
        server.thaw()


ORDEALS: dict[str, Callable[[SoakedPair], None]] = {
    "kill of the active": SoakedPair.kill_the_active,
    "kill of the alternate": SoakedPair.kill_the_alternate,
    "freeze of the active": SoakedPair.freeze_the_active,
    "freeze of the alternate": SoakedPair.freeze_the_alternate,
    "planned switch": SoakedPair.planned_switch,
    "online change": SoakedPair.change_online,
}
