"""The tables of docs/benchmarks.md on data types and large values. Their rows and fabrics can be chosen."""

import re
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path

from .data_types import (
    COLLECTIONS,
    HASH,
    INTEGER_LIST,
    INTEGER_SET,
    LIST,
    MILLION,
    SET,
    SORTED_SET,
    STREAM,
    STRING,
    DataType,
    Keys,
)
from .measures import READ, UPDATE, Pairs, fill, take_turns, throughput
from .memory import settled_pss
from .sections import VARIANTS, Column, Effort, ratios, rivals, table_of
from .servers import PROGRAMS, Cluster, Setup, locokv, redis
from .stalls import REMOVALS, longest_wait_ms

# One node may get the whole of each large value.
ROOMY = Setup(keys=1, members=MILLION, spare_bytes=1 << 30)
STRING_BYTES = 16 << 20
# A cluster also grows by a few MB that no member owns, so the types with the smallest members get more of them.
MEMORY_MEMBERS = {
    **dict.fromkeys(COLLECTIONS, 5 * MILLION),
    **dict.fromkeys((LIST, INTEGER_SET, INTEGER_LIST), 20 * MILLION),
}

# A type's rows share its keys and run in this order, so those that leave a mark come last.
OPERATIONS = {
    "`HGET`": (HASH, "hget"),
    "`HSET`": (HASH, "hset"),
    "`EXPIRE` of a hash": (HASH, "expire --type hash"),
    "`SISMEMBER`": (SET, "sismember"),
    "`SADD` and `SREM`": (SET, "sadd"),
    "`EXPIRE` of a set": (SET, "expire --type set"),
    "`ZSCORE`": (SORTED_SET, "zscore"),
    "`ZRANK`": (SORTED_SET, "zrank"),
    "`ZADD`": (SORTED_SET, "zadd"),
    "`EXPIRE` of a sorted set": (SORTED_SET, "expire --type zset"),
    "`LINDEX`": (LIST, "lindex"),
    "`LPUSH` and `RPOP`": (LIST, "lpush"),
    "`EXPIRE` of a list": (LIST, "expire --type list"),
    "`XADD`": (STREAM, "xadd"),
    "`EXPIRE` of a stream": (STREAM, "expire --type stream"),
    "`GETBIT`": (STRING, "getbit"),
    "`GETRANGE`": (STRING, "getrange"),
    "`SETBIT`": (STRING, "setbit"),
    "`APPEND`": (STRING, "append"),
    "`EXPIRE` of a string": (STRING, "expire --type string"),
}
THROUGHPUT_ROWS = ("`HGET`", "`HSET`", "`SISMEMBER`", "`SADD` and `SREM`", "`ZSCORE`", "`ZADD`", "`LPUSH` and `RPOP`")


@dataclass(frozen=True)
class Choice:
    effort: Effort
    fabric: str | None = None
    copies: int = 2
    pattern: re.Pattern[str] | None = None
    depth: int | None = None
    # For the tables whose servers have files.
    keys: int | None = None
    directory: Path = PROGRAMS.parent

    def setups(self, base: Setup) -> dict[str, Setup]:
        copies = "1 copy" if self.copies == 1 else f"{self.copies} copies"
        base = replace(base, copies=self.copies, window=self.depth or base.window)
        fabrics = [self.fabric] if self.fabric else ["tcp", "shm"]
        return {f"`{fabric}`, {copies}": replace(base, fabric=fabric) for fabric in fabrics}

    def rows(self, names: Iterable[str]) -> list[str]:
        plain = {name: name.replace("`", "") for name in names}
        if chosen := [name for name, text in plain.items() if not self.pattern or self.pattern.search(text)]:
            return chosen
        raise SystemExit(f"--rows matches none of: {'; '.join(plain.values())}")


def collections(keys: int, members: int, choice: Choice) -> str:
    rows, columns = choice.rows(THROUGHPUT_ROWS), dict[str, Column]()
    for title, setup in choice.setups(ROOMY).items():
        column = columns[title] = {}
        with rivals(setup) as clusters:
            for data_type, names in _by_type(rows):
                data = Keys(data_type, keys, members)
                for cluster in clusters:
                    data.fill(cluster)
                for name in names:
                    measure = partial(data.rate, OPERATIONS[name][1], choice.effort.seconds)
                    column[name] = _turns(f"{title}: {name}", choice.effort, clusters, measure)
    return ratios(columns)


def long_strings(choice: Choice) -> str:
    workloads = {"`GET` of 100 KiB": READ, "`SET` of 100 KiB": UPDATE}
    rows, columns = choice.rows(workloads), dict[str, Column]()
    for title, setup in choice.setups(VARIANTS["100 KiB values"]).items():
        column = columns[title] = {}
        with rivals(setup) as clusters:
            for cluster in clusters:
                fill(cluster)
            for name in rows:
                measure = partial(throughput, workloads[name], choice.effort.seconds)
                column[name] = _turns(f"{title}: {name}", choice.effort, clusters, measure)
    return ratios(columns)


def cost_by_size(choice: Choice) -> str:
    rows, columns = choice.rows(OPERATIONS), dict[str, Column]()
    single = replace(ROOMY, connections=1, window=1)
    systems = {title: partial(locokv, setup) for title, setup in choice.setups(single).items()}
    systems["Redis Cluster"] = partial(redis, replace(single, copies=choice.copies, window=choice.depth or 1))
    for title, start in systems.items():
        column = columns[title] = {}
        with start() as cluster:
            for data_type, names in _by_type(rows):
                for name, pairs in _large_and_small_us(cluster, choice.effort, data_type, names).items():
                    print(f"{title}: {name}: {pairs}", file=sys.stderr)
                    column[name] = [pairs]
    return ratios(columns, unit=1)


def stalls(choice: Choice) -> str:
    rows, columns = choice.rows(REMOVALS), dict[str, Column]()
    for title, setup in choice.setups(ROOMY).items():
        column = columns[title] = {}
        with locokv(setup) as ours, redis(setup) as theirs:
            for name in rows:
                measure = partial(longest_wait_ms, REMOVALS[name], choice.effort.seconds)
                column[name] = _turns(f"{title}: {name}", choice.effort, [ours, theirs], measure)
    return ratios(columns, unit=1)


def member_memory(choice: Choice) -> str:
    cases = {
        f"{data_type.name}, {members:,} members a key": Keys(data_type, total // members, members)
        for data_type, total in MEMORY_MEMBERS.items()
        for members in (10, MILLION)
    }
    base = replace(ROOMY, members=max(MEMORY_MEMBERS.values()), is_pinned=False)
    setups, rows = replace(choice, copies=1).setups(base), []
    for name in choice.rows(cases):
        with redis(base) as cluster:
            theirs = _bytes_a_member(cluster, cases[name])
        cells = []
        for title, setup in setups.items():
            with locokv(setup) as cluster:
                ours = _bytes_a_member(cluster, cases[name])
            cells.append(f"**{ours / theirs:.2f}x**<br>{ours:.1f} B against {theirs:.1f} B")
            print(f"{title}: {name}: {cells[-1]}", file=sys.stderr)
        rows.append([name, *cells])
    return table_of(["keys", *setups], rows)


SECTIONS: dict[str, Callable[[Choice], str]] = {
    "small-keys": partial(collections, 100_000, 10),
    "large-key": partial(collections, 1, MILLION),
    "long-strings": long_strings,
    "cost-by-size": cost_by_size,
    "stalls": stalls,
    "member-memory": member_memory,
}


def _by_type(rows: list[str]) -> list[tuple[DataType, list[str]]]:
    return [(data_type, list(names)) for data_type, names in groupby(rows, lambda name: OPERATIONS[name][0])]


def _turns(label: str, effort: Effort, clusters: list[Cluster], measure: Callable[[Cluster], float]) -> list[Pairs]:
    against = take_turns(effort.pairs, clusters, measure)
    print(f"{label}: {against[0]}", file=sys.stderr)
    return against


def _large_and_small_us(cluster: Cluster, effort: Effort, data_type: DataType, names: list[str]) -> dict[str, Pairs]:
    """Both sizes have the same key, and so the same primary. Each pair of turns asks the next node."""
    size = STRING_BYTES if data_type == STRING else MILLION
    times = {name: Pairs([], []) for name in names}
    for pair in range(effort.pairs):
        port = cluster.ports[pair % len(cluster.ports)]
        for is_large in (True, False):
            data = Keys(data_type, 1, size if is_large else size // 100)
            data.fill(cluster)
            for name, pairs in times.items():
                rate = data.rate(OPERATIONS[name][1], effort.seconds, cluster, port)
                (pairs.ours if is_large else pairs.theirs).append(1e6 / rate)
    return times


def _bytes_a_member(cluster: Cluster, keys: Keys) -> float:
    empty = settled_pss(cluster)
    keys.fill(cluster)
    return (settled_pss(cluster) - empty) / (keys.count * keys.size)
