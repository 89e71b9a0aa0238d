"""The two clusters, started and stopped on loopback."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release"
NODES = 3
START_SECONDS = 30


@dataclass(frozen=True)
class Setup:
    fabric: str = "shm"
    copies: int = 1
    workers: int = 1
    keys: int = 524_288
    value_bytes: int = 16
    window: int = 128
    connections: int = 24
    # Of each key, if it is a collection.
    members: int = 1
    # What a node of LocoKV gets beyond its share of the data.
    spare_bytes: int = 256 << 20
    is_pinned: bool = True

    @property
    def memory_bytes(self) -> int:
        """Of a node of LocoKV. Two nodes have room for all copies."""
        return self.spare_bytes + self.keys * self.members * (self.value_bytes + 64) * self.copies // 2

    def on_core(self, core: int) -> list[str]:
        return ["taskset", "-c", str(core)] if self.is_pinned else []


@dataclass(frozen=True)
class Cluster:
    setup: Setup
    # Those that take writes.
    ports: list[int]
    is_redis: bool
    replica_ports: list[int] = field(default_factory=list)

    @property
    def all_ports(self) -> list[int]:
        return self.ports + self.replica_ports

    def port_of(self, node: int) -> int:
        """Nodes count from one. A lone server stands for all of them."""
        return self.ports[(node - 1) % len(self.ports)]

    def flush(self) -> None:
        for port in self.ports:
            ask(port, "FLUSHALL")
        self.await_replicas()

    def await_replicas(self) -> None:
        """Replicas that are behind would take their time from the other system's turn."""

        def offsets(ports: list[int]) -> int:
            return sum(int(info(port, "master_repl_offset")) for port in ports)

        if self.replica_ports:
            written = offsets(self.ports)
            await_text(lambda: "level" if offsets(self.replica_ports) >= written else "replicas are behind", "level")

    def process_ids(self) -> list[str]:
        return [info(port, "process_id") for port in self.all_ports]


def output_of(command: list[str]) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def ask(port: int, *words: str) -> str:
    return output_of(["redis-cli", "-h", "127.0.0.1", "-p", str(port), *words])


@contextmanager
def locokv(setup: Setup, first_port: int = 7400) -> Iterator[Cluster]:
    options = f"--local-cluster {NODES} --port {first_port} --threads {setup.workers} --memory {setup.memory_bytes}"
    options += f" --fabric {setup.fabric} --copies {setup.copies}"
    with _running([*setup.on_core(0), str(PROGRAMS / "locokv-server"), *options.split()], "is ready"):
        yield Cluster(setup, list(range(first_port, first_port + NODES)), is_redis=False)


@contextmanager
def redis(setup: Setup, first_port: int = 7410) -> Iterator[Cluster]:
    """With two copies, each primary has a replica."""
    ports = range(first_port, first_port + NODES * setup.copies)
    with ExitStack() as servers:
        for port in ports:
            options = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--cluster-enabled", "yes"]
            options += ["--repl-diskless-sync-delay", "0"]
            servers.enter_context(_running([*setup.on_core(0), "redis-server", *options], "Ready to accept"))
        yield join_redis(setup, ports)


def join_redis(setup: Setup, ports: range) -> Cluster:
    """Makes a cluster of servers that have just started."""
    create = ["redis-cli", "--cluster", "create", *(f"127.0.0.1:{port}" for port in ports), "--cluster-yes"]
    output_of([*create, "--cluster-replicas", str(setup.copies - 1)])
    for port in ports:
        await_text(partial(ask, port, "CLUSTER", "INFO"), "cluster_state:ok")
    primaries = [port for port in ports if info(port, "role") == "master"]
    replicas = [port for port in ports if port not in primaries]
    if len(primaries) != NODES:
        raise SystemExit(f"the Redis Cluster has {len(primaries)} primaries")
    for port in replicas:
        await_text(partial(ask, port, "INFO", "replication"), "master_link_status:up")
    return Cluster(setup, primaries, is_redis=True, replica_ports=replicas)


@contextmanager
def lone_redis(setup: Setup, port: int = 7410) -> Iterator[Cluster]:
    """One server, with no cluster and no replica. It takes as many clients as its limit on open files allows."""
    options = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--maxclients", "65536"]
    with _running([*setup.on_core(0), "redis-server", *options], "Ready to accept"):
        yield Cluster(setup, [port], is_redis=True)


@contextmanager
def on_own_core() -> Iterator[None]:
    """The load generator's, so that the clients do not wait for the servers' core."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {1})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def info(port: int, name: str) -> str:
    lines = ask(port, "INFO").splitlines()
    return next(line.removeprefix(f"{name}:") for line in lines if line.startswith(f"{name}:"))


@contextmanager
def _running(command: list[str], ready: str) -> Iterator[None]:
    with (
        TemporaryDirectory() as directory,
        open(f"{directory}/log", "w") as log,
        subprocess.Popen(command, cwd=directory, stdout=log, stderr=log) as process,
    ):
        try:
            await_text(Path(log.name).read_text, ready)
            yield
        finally:
            process.terminate()


def await_text(read: Callable[[], str], wanted: str) -> None:
    deadline = time.monotonic() + START_SECONDS
    while wanted not in (text := read()):
        if time.monotonic() > deadline:
            raise SystemExit(f"a server did not say {wanted!r}, but:\n{text}")
        time.sleep(0.1)
