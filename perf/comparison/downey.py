"""Downey: the bank sample with default settings, through `downey load` and IMS Connect."""

import http.client
import json
import subprocess
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from .host import CompareError, Server, environment_without, run
from .system import Books, System

Json = dict[str, Any]


class Downey(System):
    """Scale 0 is an empty system, with no sample."""

    name = "Downey"
    sample = "bank"
    client_counts = (32, 64, 128, 256, 512, 1024, 2048, 4096)

    def __init__(self, folder: Path, scale: int, binary: Path) -> None:
        super().__init__(folder, scale)
        self.binary = binary
        self.directory = folder / "system"
        self.env = environment_without("DOWNEY_")
        self.endpoints: Json = {}
        self.start_seconds = 0.0
        self.load_options: list[str] = []
        self.headers: dict[str, str] = {}

    def start(self) -> None:
        sample = ["--sample", self.sample, "--scale", self.scale] if self.scale else []
        run(self.binary, "init", self.directory, *sample, env=self.env)
        began = time.monotonic()
        self._serve()
        self.server.wait_for("Downey to become active", self._is_active)
        self.start_seconds = time.monotonic() - began

    def crash_and_restart(self) -> float:
        """Returns the time from SIGKILL until a new server has committed a transaction."""
        same_ports = [f"--set=listen.{name}={self.endpoints[name]}" for name in ("connect", "http")]
        began = time.monotonic()
        self.servers.pop().kill()
        self._serve(*same_ports)
        self.server.wait_for("Downey to run a transaction", self._commits)
        return time.monotonic() - began

    def version(self) -> str:
        return run(self.binary, "--version").split()[-1]

    def measure(self, clients: int, seconds: int, warm_up: int) -> float:
        return float(self.load(clients, seconds, warm_up)["rate"])

    def load(
        self,
        clients: int,
        seconds: int,
        warm_up: int,
        meanwhile: Callable[[], None] = lambda: None,
        allowed_errors: tuple[str, ...] | None = (),
    ) -> Json:
        """Runs `downey load`, calls `meanwhile` once it has started, and returns its report.

        Any error is allowed if `allowed_errors` is None.
        """
        command = [str(self.binary), "load", "--json", self._load_target()]
        command += [f"--scale={self.scale}", f"--clients={clients}"]
        command += [f"--duration={seconds}s", f"--warm-up={warm_up}s", *self.load_options]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=self.env) as load:
            try:
                meanwhile()
                output, complaint = load.communicate(timeout=warm_up + seconds + 120)
                report: Json = json.loads(output)
            except subprocess.TimeoutExpired as error:
                raise CompareError(str(error)) from error
            except json.JSONDecodeError as error:
                raise CompareError(f"downey load gave no report: {complaint}") from error
            finally:
                load.kill()
        self.acknowledged += report["ok"] + report["warm_up_ok"]
        self.in_doubt += report["errors"]
        errors = report["errors_by_kind"]
        unexpected = allowed_errors is not None and not errors.keys() <= set(allowed_errors)
        if not report["ok"] or unexpected:
            raise CompareError(f"downey load had {report['ok']} good replies, and errors: {errors}")
        return report

    def command(self, command: str) -> list[Json]:
        status, reply = self._http("POST", "/v1/commands", {"command": command})
        if status != 200 or reply["rc"]:
            raise CompareError(f"{command} answered {status}: {reply}")
        return list(reply["rows"])

    def metric(self, name: str) -> int:
        """A whole number without labels, from `/metrics`."""
        with closing(self._dial(60)) as client:
            client.request("GET", "/metrics", headers=self.headers)
            lines = client.getresponse().read().decode().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(f"downey_{name} "))

    def inquire(self, text: str) -> str:
        """The reply of a transaction that may take long."""
        try:
            status, reply = self._http("POST", "/v1/transactions", {"text": text}, timeout=1800)
        except (OSError, http.client.HTTPException) as error:
            raise CompareError(f"{text} got no reply: {error}") from error
        if status != 200:
            raise CompareError(f"{text} answered {status}: {reply}")
        return str(reply["segments"][0])

    def books(self) -> Books:
        words = self.inquire("AUDIT").split()
        if len(words) != 6 or words[0] != "OK":
            raise CompareError(f"AUDIT answered {' '.join(words)}")
        return Books(*map(int, words[1:]))

    def _load_target(self) -> str:
        return f"--to={self.endpoints['http']}"

    def _serve(self, *options: str, data: str = "data") -> None:
        folder = self.directory / data
        command = [
            self.binary,
            "serve",
            self.directory,
            f"--data={folder}",
            "--free-ports",
            *options,
        ]
        self.servers.append(Server(*command, log=self.folder / "log", env=self.env))
        self.endpoints = self.server.wait_for(
            "Downey to listen", lambda: self._endpoints_in(folder)
        )

    def _endpoints_in(self, data: Path) -> Json | None:
        with suppress(FileNotFoundError):
            endpoints: Json = json.loads((data / "endpoints.json").read_text())
            if endpoints["pid"] == self.server.process.pid:
                return endpoints
        return None

    def _is_active(self) -> bool:
        with suppress(OSError, http.client.HTTPException):
            return self._http("GET", "/v1/status")[1].get("role") == "active"
        return False

    def _commits(self) -> bool:
        try:
            status, reply = self._http("POST", "/v1/transactions", {"text": "DEBCRED 1 1 1 1"})
        except (OSError, http.client.HTTPException):
            self.in_doubt += 1
            return False
        if status == 503:
            return False
        if status != 200 or not reply["segments"][0].startswith("OK"):
            raise CompareError(f"DEBCRED answered {status}: {reply}")
        self.acknowledged += 1
        return True

    def _dial(self, timeout: float) -> http.client.HTTPConnection:
        return http.client.HTTPConnection(self.endpoints["http"], timeout=timeout)

    def _http(
        self, method: str, path: str, body: Json | None = None, timeout: float = 60
    ) -> tuple[int, Json]:
        headers = self.headers | ({"Content-Type": "application/json"} if body else {})
        with closing(self._dial(timeout)) as client:
            client.request(method, path, json.dumps(body).encode() if body else None, headers)
            response = client.getresponse()
            return response.status, json.loads(response.read())
