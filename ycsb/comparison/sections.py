"""The tables of docs/benchmarks.md."""

import sys
from dataclasses import dataclass, replace
from functools import partial
from statistics import median

from .measures import (
    INSERT,
    MIXED,
    READ,
    UPDATE,
    WORKLOADS,
    Pairs,
    alternate,
    by_memtier,
    latency_ms,
    throughput,
)
from .servers import Setup, locokv, redis

FABRICS = {
    "`shm`, 1 copy": Setup(),
    "`shm`, 2 copies": Setup(copies=2),
    "`tcp`, 1 copy": Setup(fabric="tcp"),
}
VARIANTS = {
    "5,242,880 keys": Setup(keys=5_242_880),
    "1 KiB values": Setup(value_bytes=1 << 10),
    "100 KiB values": Setup(keys=8192, value_bytes=100 << 10, window=8),
    "nothing pinned": Setup(is_pinned=False),
}


@dataclass(frozen=True)
class Effort:
    pairs: int
    seconds: int


@dataclass(frozen=True)
class Column:
    by_workload: dict[str, Pairs]
    bytes_a_key: tuple[float, float]


def compare(effort: Effort, setup: Setup) -> Column:
    with locokv(setup) as ours, redis(setup) as theirs:
        by_workload = {}
        for workload in WORKLOADS:
            by_workload[workload] = alternate(effort.pairs, ours, theirs, partial(throughput, workload, effort.seconds))
            print(f"{setup}: {workload}: {by_workload[workload]}", file=sys.stderr)
        return Column(by_workload, (ours.used_memory() / setup.keys, theirs.used_memory() / setup.keys))


def ratios(columns: dict[str, Column]) -> str:
    rows = [[name, *(_cell(column.by_workload[name]) for column in columns.values())] for name in WORKLOADS]
    memory = ["{:,.0f} against {:,.0f}".format(*column.bytes_a_key) for column in columns.values()]
    return _table(["workload", *columns], [*rows, ["bytes a key", *memory]])


def workers(effort: Effort) -> str:
    setup = Setup(is_pinned=False)
    with locokv(replace(setup, workers=2)) as two, locokv(setup, first_port=7410) as one:
        rows = [
            [name, _cell(alternate(effort.pairs, two, one, partial(throughput, name, effort.seconds)))]
            for name in (INSERT, READ, MIXED, UPDATE)
        ]
    return _table(["workload", "two workers a node over one"], rows)


def tail(effort: Effort) -> str:
    rows = []
    with locokv(Setup()) as ours, redis(Setup()) as theirs:
        for workload in (INSERT, READ, MIXED):
            rates, turns = [], []
            for _ in range(effort.pairs):
                rates.append(throughput(workload, effort.seconds, theirs) / 2)
                turns.append([latency_ms(workload, 2 * effort.seconds, rates[-1], each) for each in (ours, theirs)])
            high, longest = (Pairs(*([turn[side][place] for turn in turns] for side in (0, 1))) for place in (0, 1))
            rows.append([workload, f"{median(rates) / 1000:,.0f}", _cell(high, 1), _cell(longest, 1)])
            if workload == INSERT:
                for cluster in (ours, theirs):
                    throughput(INSERT, effort.seconds, cluster)
    return _table(["workload", "offered, thousands a second", "p99.9, ms", "longest, ms"], rows)


def cross_check(effort: Effort, memtier: str) -> str:
    with locokv(Setup()) as ours, redis(Setup()) as theirs:
        for cluster in (ours, theirs):
            throughput(INSERT, effort.seconds, cluster)
        rows = [
            [name, _cell(alternate(effort.pairs, ours, theirs, partial(by_memtier, memtier, name, effort.seconds)))]
            for name in (READ, UPDATE)
        ]
    return _table(["workload", "by memtier_benchmark"], rows)


def _cell(pairs: Pairs, unit: int = 1000) -> str:
    ours, theirs = (median(figures) / unit for figures in (pairs.ours, pairs.theirs))
    digits = 0 if min(ours, theirs) >= 20 else 1
    return f"{pairs}<br>{ours:,.{digits}f} against {theirs:,.{digits}f}"


def _table(head: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [head, ["---"] * len(head), *rows])
