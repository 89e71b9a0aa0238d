"""The tables of docs/benchmarks.md."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from statistics import median

from .measures import (
    INSERT,
    MIXED,
    READ,
    SHALLOW,
    UPDATE,
    Pairs,
    alternate,
    by_memtier,
    latency_ms,
    take_turns,
    throughput,
)
from .memory import bytes_an_idle_connection, footprint
from .servers import Cluster, Setup, locokv, redis

FABRICS = {
    "`tcp`, 2 copies": Setup(fabric="tcp", copies=2),
    "`shm`, 2 copies": Setup(copies=2),
    "`shm`, 1 copy": Setup(),
}
VARIANTS = {
    "5,242,880 keys": Setup(keys=5_242_880),
    "1 KiB values": Setup(value_bytes=1 << 10),
    "100 KiB values": Setup(keys=8192, value_bytes=100 << 10, window=8),
    "nothing pinned": Setup(is_pinned=False),
}
VARIANT_WORKLOADS = (INSERT, READ, MIXED, UPDATE, SHALLOW)
MEMORY_KEYS = (500_000, 2_000_000, 20_000_000)


@dataclass(frozen=True)
class Effort:
    pairs: int
    seconds: int


# By workload: against a Redis Cluster with as many copies and then, if that has replicas, against one with none.
Column = dict[str, list[Pairs]]


@contextmanager
def rivals(setup: Setup) -> Iterator[list[Cluster]]:
    """LocoKV, and then the Redis Clusters of a column."""
    with ExitStack() as running:
        clusters = [running.enter_context(locokv(setup)), running.enter_context(redis(setup))]
        if setup.copies > 1:
            clusters.append(running.enter_context(redis(replace(setup, copies=1), first_port=7420)))
        yield clusters


def compare(effort: Effort, setup: Setup, workloads: Iterable[str]) -> Column:
    with rivals(setup) as clusters:
        column = {}
        for workload in workloads:
            column[workload] = take_turns(effort.pairs, clusters, partial(throughput, workload, effort.seconds))
            print(f"{setup}: {workload}: {column[workload][0]}", file=sys.stderr)
        return column


def ratios(columns: dict[str, Column], unit: float = 1000) -> str:
    def cell(against: list[Pairs]) -> str:
        unreplicated = (f"<br>{median(pairs.ratios):.2f}x against no replicas" for pairs in against[1:])
        return cell_of(against[0], unit) + "".join(unreplicated)

    workloads = next(iter(columns.values()))
    rows = [[name, *(cell(column[name]) for column in columns.values())] for name in workloads]
    return table_of(["workload", *columns], rows)


def memory() -> str:
    systems = {
        "LocoKV on `tcp`, 2 copies": (locokv, Setup(fabric="tcp", copies=2)),
        "Redis Cluster with replicas": (redis, Setup(copies=2)),
        "LocoKV on `tcp`, 1 copy": (locokv, Setup(fabric="tcp")),
        "LocoKV on `shm`, 1 copy": (locokv, Setup()),
        "Redis Cluster": (redis, Setup()),
    }
    rows = []
    for name, (start, setup) in systems.items():
        footprints, connection_bytes = [], 0.0
        for keys in MEMORY_KEYS:
            with start(replace(setup, keys=keys, is_pinned=False)) as cluster:
                footprints.append(footprint(cluster))
                if keys == MEMORY_KEYS[0]:
                    connection_bytes = bytes_an_idle_connection(cluster)
            print(f"{name}, {keys:,} keys: {footprints[-1]}", file=sys.stderr)
        filled = [f"**{each.bytes_a_key:.0f} B**, {each.share_returned:.0%} back" for each in footprints]
        empty_mib = footprints[0].empty_bytes_a_process / (1 << 20)
        rows.append([name, *filled, f"{empty_mib:.0f} MiB", f"{connection_bytes / 1024:.0f} KiB"])
    return table_of(["", *(f"{keys:,} keys" for keys in MEMORY_KEYS), "empty process", "idle connection"], rows)


def workers(effort: Effort) -> str:
    setup = Setup(is_pinned=False)
    with locokv(replace(setup, workers=2)) as two, locokv(setup, first_port=7410) as one:
        rows = [
            [name, cell_of(alternate(effort.pairs, two, one, partial(throughput, name, effort.seconds)))]
            for name in (INSERT, READ, MIXED, UPDATE)
        ]
    return table_of(["workload", "two workers a node over one"], rows)


def tail(effort: Effort) -> str:
    rows = []
    with locokv(Setup()) as ours, redis(Setup()) as theirs:
        for workload in (INSERT, READ, MIXED):
            rates, turns = [], []
            for _ in range(effort.pairs):
                rates.append(throughput(workload, effort.seconds, theirs) / 2)
                turns.append([latency_ms(workload, 2 * effort.seconds, rates[-1], each) for each in (ours, theirs)])
            high, longest = (Pairs(*([turn[side][place] for turn in turns] for side in (0, 1))) for place in (0, 1))
            rows.append([workload, f"{median(rates) / 1000:,.0f}", cell_of(high, 1), cell_of(longest, 1)])
            if workload == INSERT:
                for cluster in (ours, theirs):
                    throughput(INSERT, effort.seconds, cluster)
    return table_of(["workload", "offered, thousands a second", "p99.9, ms", "longest, ms"], rows)


def cross_check(effort: Effort, memtier: str) -> str:
    with locokv(Setup()) as ours, redis(Setup()) as theirs:
        for cluster in (ours, theirs):
            throughput(INSERT, effort.seconds, cluster)
        rows = [
            [name, cell_of(alternate(effort.pairs, ours, theirs, partial(by_memtier, memtier, name, effort.seconds)))]
            for name in (READ, UPDATE)
        ]
    return table_of(["workload", "by memtier_benchmark"], rows)


def cell_of(pairs: Pairs, unit: float = 1000) -> str:
    ours, theirs = (median(figures) / unit for figures in (pairs.ours, pairs.theirs))
    digits = 0 if min(ours, theirs) >= 20 else 1
    return f"{pairs}<br>{ours:,.{digits}f} against {theirs:,.{digits}f}"


def table_of(head: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [head, ["---"] * len(head), *rows])
