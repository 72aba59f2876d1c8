"""Redis: one Lua script for each transaction, through redis-benchmark, without pipelining."""

import csv
import shutil
from pathlib import Path

from .host import LOOPBACK, CompareError, Server, free_port, install, run
from .system import ACCOUNTS_PER_BRANCH, TELLERS_PER_BRANCH, Books, System

SETTINGS = {
    "appendonly": "yes",
    "appendfsync": "always",
    "no-appendfsync-on-rewrite": "no",
    "auto-aof-rewrite-min-size": "4gb",
    "save": "",
    "hash-max-listpack-value": "128",
    "tcp-backlog": "4096",
    "busy-reply-threshold": "600000",
    "bind": LOOPBACK,
}

# A record is a compact hash: a balance, and 92 bytes of filler to make 100.
# Keys count from 0. Those of accounts have the twelve digits that redis-benchmark writes.
LOAD = """
local filler = string.rep(' ', 92)
for id = tonumber(ARGV[2]), ARGV[3] - 1 do
    redis.call('HSET', string.format(ARGV[1], id), 'b', 0, 'f', filler)
end
"""

# redis-benchmark draws all its numbers from one range, so the script narrows three of them.
DEBIT_CREDIT = """
local teller, branch, amount = ARGV[1] % {tellers}, ARGV[2] % {branches}, ARGV[3] % 10001 - 5000
local text = string.format('%d', amount)
local balance = redis.call('HINCRBY', KEYS[1], 'b', text)
redis.call('HINCRBY', string.format('t%d', teller), 'b', text)
redis.call('HINCRBY', string.format('b%d', branch), 'b', text)
redis.call('RPUSH', 'history',
    struct.pack('>i4i4i4c13c25', amount, teller, branch, KEYS[1], '{filler}'))
return balance
"""

SUM_BALANCES = """
local sum = 0
for id = 0, ARGV[2] - 1 do
    sum = sum + redis.call('HGET', string.format(ARGV[1], id), 'b')
end
return sum
"""

SUM_HISTORY = """
local sum = 0
for first = 0, redis.call('LLEN', 'history') - 1, 10000 do
    for _, entry in ipairs(redis.call('LRANGE', 'history', first, first + 9999)) do
        sum = sum + struct.unpack('>i4', entry)
    end
end
return sum
"""

LOAD_BATCH = 100_000


class Redis(System):
    name = "Redis"
    client_counts = (32, 64, 128, 256, 512, 1024, 2048, 4096)

    def __init__(self, folder: Path, scale: int) -> None:
        super().__init__(folder, scale)
        if not (shutil.which("redis-server") and shutil.which("redis-benchmark")):
            install("redis-server")
        self.port = free_port()
        self.accounts, self.tellers = scale * ACCOUNTS_PER_BRANCH, scale * TELLERS_PER_BRANCH
        self.tables = {"a%012d": self.accounts, "t%d": self.tellers, "b%d": scale}
        self.script = ""
        self.last_rates: dict[int, float] = {}

    def start(self) -> None:
        settings = [word for name, value in SETTINGS.items() for word in (f"--{name}", value)]
        log = self.folder / "log"
        self.servers.append(Server("redis-server", "--port", self.port, *settings, log=log))
        self.server.wait_for("Redis to start", lambda: "Ready to accept" in log.read_text())
        for key, count in self.tables.items():
            for first in range(0, count, LOAD_BATCH):
                self._call("EVAL", LOAD, 0, key, first, min(first + LOAD_BATCH, count))
        source = DEBIT_CREDIT.format(tellers=self.tellers, branches=self.scale, filler=" " * 25)
        self.script = self._call("SCRIPT", "LOAD", source)

    def version(self) -> str:
        return self._call("INFO", "server").partition("redis_version:")[2].split()[0]

    def measure(self, clients: int, seconds: int, warm_up: int) -> float:
        # redis-benchmark takes a count and no time, so each run is sized by the one before it.
        if clients not in self.last_rates:
            self._benchmark(clients, 500 + 4 * clients)
        if warm_up:
            self._benchmark(clients, round(self.last_rates[clients] * warm_up))
        return self._benchmark(clients, round(self.last_rates[clients] * seconds))

    def books(self) -> Books:
        sums = [self._call("EVAL", SUM_BALANCES, 0, *table) for table in self.tables.items()]
        history = [self._call("EVAL", SUM_HISTORY, 0), self._call("LLEN", "history")]
        return Books(*map(int, sums + history))

    def _benchmark(self, clients: int, count: int) -> float:
        options = ["-c", clients, "-n", count, "-P", 1, "-r", self.accounts, "--csv"]
        command = ["EVALSHA", self.script, 1, "a__rand_int__", *["__rand_int__"] * 3]
        output = run("redis-benchmark", "-h", LOOPBACK, "-p", self.port, *options, *command)
        rows = list(csv.DictReader(output.splitlines()))
        if len(rows) != 1 or "rps" not in rows[0]:
            raise CompareError(f"cannot read redis-benchmark's report:\n{output}")
        self.acknowledged += count
        self.last_rates[clients] = float(rows[0]["rps"])
        return self.last_rates[clients]

    def _call(self, *command: object) -> str:
        return run("redis-cli", "-e", "-h", LOOPBACK, "-p", self.port, *command).strip()
