"""The two clusters, started and stopped on loopback."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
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
    is_pinned: bool = True

    def on_core(self, core: int) -> list[str]:
        return ["taskset", "-c", str(core)] if self.is_pinned else []


@dataclass(frozen=True)
class Cluster:
    setup: Setup
    ports: range
    is_redis: bool

    def flush(self) -> None:
        for port in self.ports:
            ask(port, "FLUSHALL")

    def used_memory(self) -> int:
        lines = (line for port in self.ports for line in ask(port, "INFO", "memory").splitlines())
        return sum(int(line.split(":")[1]) for line in lines if line.startswith("used_memory:"))


def output_of(command: list[str]) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def ask(port: int, *words: str) -> str:
    return output_of(["redis-cli", "-h", "127.0.0.1", "-p", str(port), *words])


@contextmanager
def locokv(setup: Setup, first_port: int = 7400) -> Iterator[Cluster]:
    memory = (256 << 20) + setup.keys * (setup.value_bytes + 64) * setup.copies // 2
    options = f"--local-cluster {NODES} --port {first_port} --threads {setup.workers} --memory {memory}"
    options += f" --fabric {setup.fabric} --copies {setup.copies}"
    with _running([*setup.on_core(0), str(PROGRAMS / "locokv-server"), *options.split()], "is ready"):
        yield Cluster(setup, range(first_port, first_port + NODES), is_redis=False)


@contextmanager
def redis(setup: Setup) -> Iterator[Cluster]:
    ports = range(7410, 7410 + NODES)
    with ExitStack() as servers:
        for port in ports:
            options = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--cluster-enabled", "yes"]
            servers.enter_context(_running([*setup.on_core(0), "redis-server", *options], "Ready to accept"))
        output_of(["redis-cli", "--cluster", "create", *(f"127.0.0.1:{port}" for port in ports), "--cluster-yes"])
        for port in ports:
            _await(partial(ask, port, "CLUSTER", "INFO"), "cluster_state:ok")
        yield Cluster(setup, ports, is_redis=True)


@contextmanager
def _running(command: list[str], ready: str) -> Iterator[None]:
    with (
        TemporaryDirectory() as directory,
        open(f"{directory}/log", "w") as log,
        subprocess.Popen(command, cwd=directory, stdout=log, stderr=log) as process,
    ):
        try:
            _await(Path(log.name).read_text, ready)
            yield
        finally:
            process.terminate()


def _await(read: Callable[[], str], wanted: str) -> None:
    deadline = time.monotonic() + START_SECONDS
    while wanted not in (text := read()):
        if time.monotonic() > deadline:
            raise SystemExit(f"a server did not say {wanted!r}, but:\n{text}")
        time.sleep(0.1)
