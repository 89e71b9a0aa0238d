"""Clusters that keep files, and whose processes can be stopped and started one by one."""

import os
import secrets
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from .servers import NODES, PROGRAMS, Cluster, Setup, join_redis

PEER_PORT_OFFSET = 10_000
WAIT_SECONDS = 600
POLL_SECONDS = 0.05
# Longer than either system takes to sync its log, or to start a save that is due.
QUIET_SECONDS = 2
# Of INFO. Each system has only some of them.
DISK_WORK = (
    "loading",
    "save_in_progress",
    "rdb_bgsave_in_progress",
    "aof_rewrite_in_progress",
    "aof_rewrite_scheduled",
    "aof_pending_bio_fsync",
)


@dataclass
class Server:
    port: int
    command: list[str]
    # Holds its log, and its files under data/.
    directory: Path
    process: subprocess.Popen[bytes] | None = None

    @property
    def data(self) -> Path:
        return self.directory / "data"

    def start(self) -> None:
        self.data.mkdir(parents=True, exist_ok=True)
        with open(self.directory / "log", "a") as log:
            self.process = subprocess.Popen(self.command, cwd=self.directory, stdout=log, stderr=log, process_group=0)

    def send(self, number: signal.Signals) -> None:
        """Also to the children that Redis forks for its saves."""
        if self.process:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, number)

    def wait(self) -> int:
        status = self.process.wait(WAIT_SECONDS) if self.process else 0
        self.process = None
        return status

    def failure(self, what: str) -> SystemExit:
        last_lines = (self.directory / "log").read_text().splitlines()[-15:]
        return SystemExit("\n".join([f"the server on port {self.port} {what}. Its log ends:", *last_lines]))

    def info(self) -> dict[str, str]:
        """Empty while it does not answer."""
        lines = (line.partition(":") for line in self.ask("INFO").splitlines())
        return {name: value for name, colon, value in lines if colon}

    def ask(self, command: str) -> str:
        """A reply's one line, or the text of a bulk string. Empty while it does not listen."""
        if self.process and self.process.poll() is not None:
            raise self.failure("has exited")
        with (
            suppress(ConnectionError),
            socket.create_connection(("127.0.0.1", self.port), WAIT_SECONDS) as connection,
            connection.makefile("rb") as replies,
        ):
            connection.sendall(f"{command}\r\n".encode())
            line = replies.readline()
            return (replies.read(int(line[1:])) if line.startswith(b"$") else line).decode().strip()
        return ""


@dataclass(frozen=True)
class Deployment:
    cluster: Cluster
    servers: list[Server]

    def settle(self) -> None:
        """A save or a rewrite that goes on would take the core and the disk from the other system's turn."""

        def is_idle() -> bool:
            infos = [server.info() for server in self.servers]
            return all(info and info.get(name, "0") == "0" for info in infos for name in DISK_WORK)

        await_state("the end of all saves", is_idle, QUIET_SECONDS)


def stop(servers: list[Server], number: signal.Signals) -> None:
    """All at once."""
    for server in servers:
        server.send(number)
    for server in servers:
        if server.wait() != 0 and number != signal.SIGKILL:
            raise server.failure("did not stop cleanly")


def await_state(name: str, holds: Callable[[], bool], for_seconds: float = 0) -> float:
    """Waits until it has held for so long, and gives the moment since which it has."""
    deadline, since = time.monotonic() + WAIT_SECONDS, None
    while time.monotonic() < deadline:
        since = (since or time.monotonic()) if holds() else None
        if since and time.monotonic() - since >= for_seconds:
            return since
        time.sleep(POLL_SECONDS)
    raise SystemExit(f"waited {WAIT_SECONDS} s in vain for {name}")


@contextmanager
def locokv_on_disk(setup: Setup, parent: Path, sync: str | None = None, first_port: int = 7400) -> Iterator[Deployment]:
    """With no `sync`, the nodes take their default. They make no scheduled saves, which would fall in any turn."""
    ports = range(first_port, first_port + NODES)
    peers = [f'{{ id = {node}, addr = "127.0.0.1:{port + PEER_PORT_OFFSET}" }}' for node, port in enumerate(ports, 1)]
    common = [
        f'threads = {setup.workers}\nmemory = "{setup.memory_bytes}"\ndata_dir = "data"',
        f'[cluster]\nfabric = "{setup.fabric}"\ncopies = {setup.copies}\nsecret = "{secrets.token_hex(32)}"',
        f"peers = [{', '.join(peers)}]",
        "[snapshots]\nevery_seconds = 0",
        f'[wal]\nsync = "{sync}"\n' if sync else "",
    ]
    command = [*setup.on_core(0), str(PROGRAMS / "locokv-server"), "--config", "node.toml"]
    with _servers(parent, dict.fromkeys(ports, command)) as servers:
        for node, server in enumerate(servers, 1):
            own = f'[node]\nid = {node}\nresp = "127.0.0.1:{server.port}"'
            (server.directory / "node.toml").write_text("\n".join([own, *common]))
            server.start()
        await_state("a new cluster", lambda: {server.ask("DBSIZE") for server in servers} == {":0"})
        yield Deployment(Cluster(setup, list(ports), is_redis=False), servers)


@contextmanager
def redis_on_disk(setup: Setup, parent: Path, options: list[str], first_port: int = 7410) -> Iterator[Deployment]:
    ports = range(first_port, first_port + NODES * setup.copies)
    command = [*setup.on_core(0), "redis-server", "--bind", "127.0.0.1", "--cluster-enabled", "yes", "--dir", "data"]
    with _servers(parent, {port: [*command, "--port", str(port), *options] for port in ports}) as servers:
        for server in servers:
            server.start()
        await_state("new servers", lambda: all(server.ask("PING") == "+PONG" for server in servers))
        yield Deployment(join_redis(setup, ports), servers)


@contextmanager
def _servers(parent: Path, commands: dict[int, list[str]]) -> Iterator[list[Server]]:
    with ExitStack() as stack:
        directory = Path(stack.enter_context(TemporaryDirectory(prefix="comparison-", dir=parent)))
        servers = [Server(port, command, directory / str(port)) for port, command in commands.items()]
        for server in servers:
            server.directory.mkdir()
            # Or another program's server would be measured, and flushed.
            try:
                socket.create_server(("127.0.0.1", server.port)).close()
            except OSError as error:
                raise SystemExit(f"port {server.port} is not free: {error.strerror}") from error
        stack.callback(partial(stop, servers, signal.SIGKILL))
        yield servers
