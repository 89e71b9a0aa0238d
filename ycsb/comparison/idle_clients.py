"""The CPU that servers use while many clients wait."""

import resource
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from .connections import connect, encode, expect, subscribe
from .servers import Cluster, await_text, info

CLIENTS = 10_000
SPARE_FILES = 1000
SETTLE_SECONDS = 2
WATCH_SECONDS = 5

# Makes a connection wait on a name.
Wait = Callable[[socket.socket, str], None]


def block(connection: socket.socket, key: str) -> None:
    # The round trip keeps new connections from overflowing the listener's backlog.
    connection.sendall(encode("PING"))
    expect(connection, b"+PONG\r\n")
    connection.sendall(encode("BRPOP", key, "0"))


WAITS: dict[str, Wait | None] = {
    "CPU, no clients": None,
    f"CPU, {CLIENTS:,} blocked clients": block,
    f"CPU, {CLIENTS:,} subscribed clients": subscribe,
}


def allow_open_files() -> None:
    """Servers that start after this inherit the limit."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if most < CLIENTS + SPARE_FILES:
        raise SystemExit(f"the hard limit on open files is {most}. Raise it to {CLIENTS + SPARE_FILES}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def cpu_shares(wait: Wait | None, cluster: Cluster) -> list[float]:
    """The share of a core that each node uses. The clients are all on the first."""
    port, processes = cluster.port_of(1), cluster.process_ids()
    with ExitStack() as opened:
        if wait:
            for number in range(CLIENTS):
                wait(opened.enter_context(connect(port)), f"idle:{number}")
        _await_blocked(port, CLIENTS if wait is block else 0)
        time.sleep(SETTLE_SECONDS)
        before = [_cpu_seconds(process) for process in processes]
        time.sleep(WATCH_SECONDS)
        shares = [(_cpu_seconds(each) - start) / WATCH_SECONDS for each, start in zip(processes, before, strict=True)]
    _await_blocked(port, 0)
    return shares


def _await_blocked(port: int, count: int) -> None:
    await_text(lambda: f"blocked_clients is {info(port, 'blocked_clients')}.", f"blocked_clients is {count}.")


def _cpu_seconds(process: str) -> float:
    return sum(int(stat.read_text().split()[0]) for stat in Path(f"/proc/{process}/task").glob("*/schedstat")) / 1e9
