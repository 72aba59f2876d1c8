"""PostgreSQL: one call of a stored function for each transaction, through pgbench."""

import os
import re
import secrets
import shutil
import signal
from pathlib import Path

from .host import LOOPBACK, CompareError, Server, environment_without, free_port, install, run
from .system import ACCOUNTS_PER_BRANCH, TELLERS_PER_BRANCH, Books, System

SETTINGS = {
    "fsync": "on",
    "synchronous_commit": "on",
    "full_page_writes": "on",
    "shared_buffers": "2GB",
    "wal_buffers": "64MB",
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "min_wal_size": "1GB",
    "max_wal_size": "16GB",
    "checkpoint_timeout": "30min",
    "max_connections": "300",
    "jit": "off",
    "listen_addresses": LOOPBACK,
    "unix_socket_directories": "",
}

# The branch comes last, because its lock is the one that others wait for.
FUNCTION = """
CREATE FUNCTION debit_credit(account int, teller int, branch int, amount int) RETURNS int
LANGUAGE plpgsql AS $$
DECLARE balance int;
BEGIN
    UPDATE pgbench_accounts SET abalance = abalance + amount WHERE aid = account
        RETURNING abalance INTO STRICT balance;
    INSERT INTO pgbench_history VALUES (teller, branch, account, amount, now(), '');
    UPDATE pgbench_tellers SET tbalance = tbalance + amount WHERE tid = teller;
    UPDATE pgbench_branches SET bbalance = bbalance + amount WHERE bid = branch;
    RETURN balance;
END $$
"""

SCRIPT = r"""
\set account random(1, {accounts})
\set teller random(1, {tellers})
\set branch random(1, {branches})
\set amount random(-5000, 5000)
SELECT debit_credit(:account, :teller, :branch, :amount);
"""

BOOKS = """
SELECT (SELECT sum(abalance) FROM pgbench_accounts), (SELECT sum(tbalance) FROM pgbench_tellers),
    (SELECT sum(bbalance) FROM pgbench_branches), coalesce(sum(delta), 0), count(*)
FROM pgbench_history
"""

# Log files that exist already are recycled, as on a server that has run for a while.
PREPARE_LOG = """
SELECT pg_logical_emit_message(false, '', ''), pg_switch_wal() FROM generate_series(1, 24)
"""


def _newest_installed() -> Path | None:
    found = Path("/usr/lib/postgresql").glob("*/bin/postgres")
    return max((path.parent for path in found), key=lambda p: float(p.parent.name), default=None)


def programs() -> Path:
    """The folder of PostgreSQL's programs, which are installed if they are missing."""
    if _newest_installed() is None:
        install("postgresql")
    if (binaries := _newest_installed()) is None:
        raise CompareError("there is no PostgreSQL under /usr/lib/postgresql")
    return binaries


def read_report(output: str) -> tuple[int, float]:
    """How many transactions pgbench ran, and how many a second."""
    count = re.search(r"actually processed: (\d+)", output)
    rate = re.search(r"tps = ([\d.]+) \((without|excluding)", output)
    if count is None or rate is None:
        raise CompareError(f"cannot read pgbench's report:\n{output}")
    return int(count[1]), float(rate[1])


class Postgres(System):
    name = "PostgreSQL"
    client_counts = (2, 4, 8, 16, 32, 64, 128, 256)
    stop_signal = signal.SIGQUIT  # Skips the last checkpoint, since the data is thrown away.

    def __init__(self, folder: Path, scale: int) -> None:
        super().__init__(folder, scale)
        self.binaries = programs()
        self.scripts: list[str] = []
        self.env = environment_without("PG") | {
            "PGHOST": LOOPBACK,
            "PGPORT": str(free_port()),
            "PGUSER": "bank",
            "PGPASSWORD": secrets.token_hex(),
            "PGDATABASE": "postgres",
            "PGSSLMODE": "disable",
            "LC_ALL": "C",
        }

    def start_empty(self) -> str:
        """Starts the server, and returns its URL."""
        data, password = self.folder / "data", self.folder / "password"
        password.write_text(self.env["PGPASSWORD"])
        as_owner = []
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            as_owner = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
            for path in (self.folder, password):
                shutil.chown(path, "postgres")
        access = ["--username=bank", "--auth=scram-sha-256", f"--pwfile={password}"]
        run(*as_owner, self.binaries / "initdb", data, "--no-sync", *access, env=self.env)
        settings = [f"--{name}={value}" for name, value in SETTINGS.items()]
        command = [*as_owner, self.binaries / "postgres", "-D", data, *settings]
        self.servers.append(Server(*command, log=self.folder / "log", env=self.env))
        self.server.wait_for("PostgreSQL to start", lambda: _is_ready(data))
        return "postgresql://{PGUSER}:{PGPASSWORD}@{PGHOST}:{PGPORT}/{PGDATABASE}".format(
            **self.env
        )

    def settle(self) -> None:
        """Does the work that a load leaves behind."""
        for statement in ("VACUUM (FREEZE, ANALYZE)", PREPARE_LOG, "CHECKPOINT"):
            self._sql(statement)

    def start(self) -> None:
        self.start_empty()
        # The spare room in each page lets an update stay there, and leave the index alone.
        self._pgbench("--initialize", "--init-steps=dtGp", "--fillfactor=90", "-s", self.scale)
        self._sql(FUNCTION)
        self.settle()
        accounts, tellers = self.scale * ACCOUNTS_PER_BRANCH, self.scale * TELLERS_PER_BRANCH
        script = self.folder / "debit_credit.sql"
        script.write_text(SCRIPT.format(accounts=accounts, tellers=tellers, branches=self.scale))
        self.scripts.append(str(script))

    def version(self) -> str:
        return self._sql("SHOW server_version").split()[0]

    def measure(self, clients: int, seconds: int, warm_up: int) -> float:
        if warm_up:
            self.measure(clients, warm_up, 0)
        threads = min(clients, len(os.sched_getaffinity(0)))
        options = ["--no-vacuum", "--protocol=prepared", *(f"--file={it}" for it in self.scripts)]
        output = self._pgbench(*options, "-c", clients, "-j", threads, "-T", seconds)
        count, rate = read_report(output)
        self.acknowledged += count
        return rate

    def books(self) -> Books:
        return Books(*map(int, self._sql(BOOKS).split("|")))

    def _pgbench(self, *arguments: object) -> str:
        return run(self.binaries / "pgbench", *arguments, env=self.env)

    def _sql(self, statement: str) -> str:
        return self._psql("--command", statement)

    def _psql(self, *arguments: str) -> str:
        options = ["--no-psqlrc", "--no-align", "--tuples-only"]
        return run(self.binaries / "psql", *options, *arguments, env=self.env)


def _is_ready(data: Path) -> bool:
    lock = data / "postmaster.pid"
    return lock.exists() and lock.read_text().split()[-1:] == ["ready"]
