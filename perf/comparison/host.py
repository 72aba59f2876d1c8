"""Processes, ports and packages on this machine, which must run Linux."""

import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

LOOPBACK = "127.0.0.1"
T = TypeVar("T")


class CompareError(Exception):
    """A measurement could not be made, or cannot be trusted."""


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run(*command: object, timeout: float = 1800, env: Mapping[str, str] | None = None) -> str:
    """Runs a command to its end, and returns its standard output."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, capture_output=True, text=True, timeout=timeout, env=env)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CompareError(f"{shlex.join(words)}: {error}") from error
    if done.returncode != 0:
        output = (done.stdout + done.stderr).strip()[-2000:]
        raise CompareError(f"{shlex.join(words)} exited with {done.returncode}:\n{output}")
    return done.stdout


def install(package: str) -> None:
    say(f"Installing Debian's {package} package")
    apt = [*([] if os.geteuid() == 0 else ["sudo"]), "env", "DEBIAN_FRONTEND=noninteractive"]
    try:
        run(*apt, "apt-get", "update")
        run(*apt, "apt-get", "install", "--yes", "--no-install-recommends", package)
    except CompareError as error:
        raise CompareError(f"{error}\nInstall {package}, or leave it out of --systems.") from error


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def environment_without(prefix: str) -> dict[str, str]:
    """Keeps the user's own settings for a product from reaching the copy that we start."""
    return {name: value for name, value in os.environ.items() if not name.startswith(prefix)}


class Server:
    """A process that we started, with its descendants. Its output goes to a log."""

    def __init__(self, *command: object, log: Path, env: Mapping[str, str] | None = None) -> None:
        self.log = log
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=log.parent,
                env=env,
                start_new_session=True,
            )

    def wait_for(self, what: str, probe: Callable[[], T | None], timeout: float = 300) -> T:
        """Polls until `probe` gives a true value, as long as the server lives."""
        began = time.monotonic()
        while not (found := probe()):
            waited = time.monotonic() - began
            if self.process.poll() is not None or waited > timeout:
                tail = self.log.read_text(errors="replace")[-2000:]
                raise CompareError(f"gave up waiting for {what}. The server's log ends:\n{tail}")
            time.sleep(min(0.1, max(0.001, waited / 100)))
        return found

    def freeze(self) -> None:
        self._signal_all(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal_all(signal.SIGCONT)

    def kill(self) -> None:
        self._signal_all(signal.SIGKILL)
        self.process.wait()

    def stop(self, request: signal.Signals) -> None:
        self.thaw()
        self.process.send_signal(request)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(10)
        self.kill()

    def heap_bytes(self) -> int:
        """Resident anonymous memory, which leaves out mapped files and the page cache."""
        pids, total = [self.process.pid], 0
        for pid in pids:
            pids += _children(pid)
            with suppress(OSError):
                for line in Path(f"/proc/{pid}/status").read_text().splitlines():
                    if line.startswith("RssAnon:"):
                        total += int(line.split()[1]) * 1024
        return total

    def open_files(self) -> int:
        """Its descriptors, sockets included."""
        return sum(1 for _ in Path(f"/proc/{self.process.pid}/fd").iterdir())

    def threads(self) -> int:
        return sum(1 for _ in Path(f"/proc/{self.process.pid}/task").iterdir())

    def _signal_all(self, number: signal.Signals) -> None:
        # PostgreSQL's children leave its process group, so we follow parentage.
        pids = [self.process.pid] if self.process.poll() is None else []
        for pid in pids:
            pids += _children(pid)
            with suppress(ProcessLookupError):
                os.kill(pid, number)


def _children(pid: int) -> list[int]:
    found: list[int] = []
    with suppress(OSError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            with suppress(OSError):
                found += map(int, (task / "children").read_text().split())
    return found
