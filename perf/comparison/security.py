"""What sign-on, checks and TLS cost, and what a flood of bad sign-ons leaves."""

import base64
import http.client
import json
import ssl
import subprocess
from contextlib import ExitStack
from pathlib import Path

from .bench import BASE_SCALE, Bench
from .downey import Downey, Json
from .host import CompareError, run
from .results import RATE, SHARE, Bars, Result, Target, median_row, ratios

CLIENTS = 512
PASSWORD = "only for this benchmark"
SET_UP = [
    f"UPD SECURITY START(CHECKS) ADMIN(ADMIN) PASSWORD({PASSWORD})",
    "CRE GROUP NAME(TELLERS)",
    f"CRE USERID NAME(TELLER) JOIN(TELLERS) PASSWORD({PASSWORD})",
    f"CRE USERID NAME(VICTIM) PASSWORD({PASSWORD})",
    "CRE PROFILE TYPE(TRAN) NAME(DEB*) READ(TELLERS)",
]
# Each guess at a real user costs a hash. Those at an unknown one come in far greater numbers.
GUESSERS = {"VICTIM": 16, "NOBODY": 900}


class SecuredDowney(Downey):
    """The load signs on as a teller, whose group a generic profile permits."""

    def __init__(self, folder: Path, scale: int, binary: Path) -> None:
        super().__init__(folder, scale, binary)
        self.certificates = folder / "certificates"
        self.authority = self.certificates / "authority.pem"
        self.load_options = [f"--tls-authority={self.authority}"]
        self.env = {**self.env, "DOWNEY_USER": "TELLER", "DOWNEY_PASSWORD": PASSWORD}
        self.headers = {
            "Authorization": "Basic " + base64.b64encode(f"ADMIN:{PASSWORD}".encode()).decode()
        }

    def start(self) -> None:
        run(self.binary, "certificates", self.certificates, env=self.env)
        super().start()
        for command in SET_UP:
            self.command(command)

    def _serve(self, *options: str, data: str = "data") -> None:
        settings = [
            f"tls.certificate={self.certificates / 'system.pem'}",
            f"tls.key={self.certificates / 'system.key'}",
            # A lockout would spare the system the hashing.
            "security.lockout_after=1000",
            "security.lockout=1s",
        ]
        super()._serve(*(f"--set={setting}" for setting in settings), *options, data=data)

    def _dial(self, timeout: float) -> http.client.HTTPConnection:
        context = ssl.create_default_context(cafile=self.authority)
        return http.client.HTTPSConnection(self.endpoints["http"], timeout=timeout, context=context)


class FloodedDowney(SecuredDowney):
    """Other clients guess passwords for as long as it is measured."""

    def __init__(self, folder: Path, scale: int, binary: Path) -> None:
        super().__init__(folder, scale, binary)
        self.refused: list[float] = []

    def measure(self, clients: int, seconds: int, warm_up: int) -> float:
        lasting = warm_up + seconds + 1
        with ExitStack() as stack:
            floods = [stack.enter_context(self._guess(user, lasting)) for user in GUESSERS]
            for flood in floods:
                stack.callback(flood.kill)
            rate = super().measure(clients, seconds, warm_up)
            reports: list[Json] = [json.loads(flood.communicate(timeout=60)[0]) for flood in floods]
        refusals = [report["errors_by_kind"].get("NOT_SIGNED_ON") for report in reports]
        if not all(refusals) or any(report["ok"] for report in reports):
            raise CompareError(f"the bad sign-ons were not all refused: {refusals}")
        self.refused.append(sum(report["errors"] for report in reports) / lasting)
        return rate

    def _guess(self, user: str, seconds: int) -> "subprocess.Popen[str]":
        command = [str(self.binary), "load", "--json", "--http", f"--to={self.endpoints['http']}"]
        command += [f"--clients={GUESSERS[user]}", f"--duration={seconds}s", "--warm-up=0s"]
        return subprocess.Popen(
            command + self.load_options,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            env={**self.env, "DOWNEY_USER": user, "DOWNEY_PASSWORD": "a wrong guess"},
        )


def cost(bench: Bench) -> Result:
    """All three systems are new, so that they differ in nothing else."""
    clients = bench.clients.get(Downey.name, CLIENTS)
    off, on, flood = "All off", "Sign-on, checks and TLS", "The same, in a flood"
    with (
        bench.fresh(Downey, BASE_SCALE) as plain,
        bench.fresh(SecuredDowney, BASE_SCALE) as secured,
        bench.fresh(FloodedDowney, BASE_SCALE) as flooded,
    ):
        rates = bench.interleave(
            {off: (plain, clients), on: (secured, clients), flood: (flooded, clients)}
        )
    rows = [
        median_row(on, rates[on], RATE),
        median_row(
            f"{on} / all off", ratios(rates[on], rates[off]), SHARE, Target("at least", 0.8)
        ),
        median_row("In a flood of bad sign-ons / without", ratios(rates[flood], rates[on]), SHARE),
        median_row("Bad sign-ons refused meanwhile", flooded.refused, RATE),
    ]
    return Result(rows, [Bars("Security on and off", RATE, rates)], raw={"rates": rates})
