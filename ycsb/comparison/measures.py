"""One measurement of one cluster, and pairs of them."""

import json
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from .servers import NODES, PROGRAMS, Cluster, output_of

INSERT = "insert new keys"
READ = "read, uniform"
MIXED = "mixed 50/50, Zipfian"
UPDATE = "update, uniform"
MIXED_16 = "mixed, Zipfian, depth 16"
SHALLOW = "read, depth 1"
INCR_OPTIONS = "--workload incr"
# Inserting comes first, since it leaves the keys that the others use.
WORKLOADS = {
    INSERT: "--workload insert",
    READ: "--workload read --distribution uniform",
    MIXED: "--workload mixed --distribution zipfian",
    UPDATE: "--workload write --distribution uniform",
    MIXED_16: "--workload mixed --distribution zipfian",
    SHALLOW: "--workload read --distribution uniform",
    "update, depth 1": "--workload write --distribution uniform",
    "`INCR` of one key, depth 16": INCR_OPTIONS,
    "`INCR` of one key, depth 1": INCR_OPTIONS,
}
# A cluster, or what holds one.
System = TypeVar("System")


@dataclass(frozen=True)
class Pairs:
    """Figures of two systems that took turns, since a machine's speed drifts."""

    ours: list[float]
    theirs: list[float]

    @property
    def ratios(self) -> list[float]:
        return [ours / theirs for ours, theirs in zip(self.ours, self.theirs, strict=True)]

    def __str__(self) -> str:
        return f"**{median(self.ratios):.2f}x** ({min(self.ratios):.2f} to {max(self.ratios):.2f})"


def take_turns(count: int, clusters: list[System], measure: Callable[[System], float]) -> list[Pairs]:
    """The first cluster against each of the others."""
    ours, *others = zip(*([measure(cluster) for cluster in clusters] for _ in range(count)), strict=True)
    return [Pairs(list(ours), list(theirs)) for theirs in others]


def alternate(count: int, ours: System, theirs: System, measure: Callable[[System], float]) -> Pairs:
    return take_turns(count, [ours, theirs], measure)[0]


def load(cluster: Cluster, options: str, window: int | None = None) -> Any:
    """Runs a workload on the strings that the cluster is set up for."""
    if not options.startswith(INCR_OPTIONS):
        options += f" --keys {cluster.setup.keys} --value-size {cluster.setup.value_bytes}"
    return report_of(cluster, options, window)


def report_of(cluster: Cluster, options: str, window: int | None = None, port: int | None = None) -> Any:
    """The report of locokv-ycsb, which fails on any wrong answer. It loads all nodes, or only that at `port`."""
    setup, nodes = cluster.setup, ",".join(f"127.0.0.1:{each}" for each in ([port] if port else cluster.ports))
    options += f" --json --nodes {nodes} --connections {setup.connections} --window {window or setup.window}"
    report = json.loads(output_of([*setup.on_core(1), str(PROGRAMS / "locokv-ycsb"), *options.split()]))
    cluster.await_replicas()
    return report


def fill(cluster: Cluster) -> float:
    """Writes each key once, and gives the rate. The second of reads after it is all but idle."""
    return float(load(cluster, "--workload read --seconds 1 --rate 1")["prefill_ops_per_second"])


def throughput(workload: str, seconds: int, cluster: Cluster) -> float:
    if workload == INSERT:
        cluster.flush()
        return fill(cluster)
    _, has_depth, depth = workload.partition(", depth ")
    options = f"{WORKLOADS[workload]} --no-prefill --seconds {seconds}"
    return float(load(cluster, options, int(depth) if has_depth else None)["ops_per_second"])


def latency_ms(workload: str, seconds: int, rate: float, cluster: Cluster) -> tuple[float, float]:
    """The 99.9th percentile and the longest, at a fixed rate."""
    if workload == INSERT:
        cluster.flush()
    report = load(cluster, f"{WORKLOADS[workload]} --no-prefill --seconds {seconds} --rate {rate:.0f}")
    return report["latency_us"]["p999"] / 1000, report["latency_us"]["max"] / 1000


def by_memtier(program: str, workload: str, seconds: int, cluster: Cluster) -> float:
    """It knows one address for a server that is no Redis Cluster, so LocoKV gets one process a node."""
    # The keys of locokv-ycsb that have six digits.
    options = f"--key-prefix ycsb:00000 --key-minimum 100000 --key-maximum {cluster.setup.keys - 1}"
    options += f" --data-size {cluster.setup.value_bytes} --ratio {'0:1' if workload == READ else '1:0'}"
    options += f" --threads 1 --clients {cluster.setup.connections // NODES} --pipeline {cluster.setup.window}"
    options += f" --distinct-client-seed --randomize --test-time {seconds} --server 127.0.0.1"
    options += " --cluster-mode" if cluster.is_redis else ""
    with TemporaryDirectory() as directory:
        reports = {port: f"{directory}/{port}" for port in (cluster.ports[:1] if cluster.is_redis else cluster.ports)}
        command = [*cluster.setup.on_core(1), program, *options.split()]
        runs = [
            subprocess.Popen(
                [*command, "--port", str(port), "--json-out-file", report],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            for port, report in reports.items()
        ]
        if {run.wait() for run in runs} != {0}:
            raise SystemExit(f"{' '.join(command)} has failed")
        return sum(_memtier_rate(report) for report in reports.values())


def _memtier_rate(path: str) -> float:
    with open(path) as report:
        totals = json.load(report)["ALL STATS"]["Totals"]
    if totals["Misses/sec"] > 0:
        raise SystemExit("memtier_benchmark has missed keys")
    return float(totals["Ops/sec"])
