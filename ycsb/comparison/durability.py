"""The tables of docs/benchmarks.md on what the write-ahead log costs, and on how long a restart takes."""

import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from .deployments import (
    Deployment,
    Server,
    await_state,
    locokv_on_disk,
    redis_on_disk,
    stop,
)
from .measures import (
    MIXED,
    READ,
    UPDATE,
    WORKLOADS,
    Pairs,
    alternate,
    fill,
    load,
    throughput,
)
from .sections import Column, cell_of, ratios, table_of
from .servers import Cluster, Setup, ask
from .type_sections import Choice

RESTART_KEYS = 5_000_000
APPEND_ONLY = ["--save", "", "--appendonly", "yes"]


@dataclass(frozen=True)
class Match:
    sync: str
    # Or else against LocoKV with no log.
    is_against_redis: bool = True


@dataclass(frozen=True)
class Restart:
    stop_signal: signal.Signals
    redis_options: list[str]


# Neighbours with the same match share their clusters.
LOG_ROWS = {
    "`everysec` against `off`: update": (Match("everysec", is_against_redis=False), UPDATE),
    "`everysec` against Redis: update": (Match("everysec"), UPDATE),
    "`always` against Redis: update": (Match("always"), UPDATE),
    "`always` against Redis: update, depth 1": (Match("always"), "update, depth 1"),
    "`always` against Redis: mixed 50/50, Zipfian": (Match("always"), MIXED),
    "`always` against Redis: read": (Match("always"), READ),
}
RESTART_ROWS = {
    # Redis saves at its stop only if it has a schedule.
    "clean stop, against RDB": Restart(signal.SIGTERM, ["--save", "86400 1"]),
    # By default Redis rewrites its AOF as it grows, which turns most of it into an RDB.
    "`kill -9`, against AOF": Restart(signal.SIGKILL, APPEND_ONLY),
    "`kill -9`, against AOF with no rewrites": Restart(
        signal.SIGKILL, [*APPEND_ONLY, "--auto-aof-rewrite-percentage", "0"]
    ),
}


def log(choice: Choice) -> str:
    rows, columns = choice.rows(LOG_ROWS), dict[str, Column]()
    for title, setup in choice.setups(Setup(keys=choice.keys or Setup.keys)).items():
        column = columns[title] = {}
        for match, names in groupby(rows, lambda name: LOG_ROWS[name][0]):
            with locokv_on_disk(setup, choice.directory, match.sync) as ours, _rival(match, setup, choice) as theirs:
                for each in (ours, theirs):
                    _settled(fill, each)
                for name in names:
                    turn = partial(_settled, partial(throughput, LOG_ROWS[name][1], choice.effort.seconds))
                    column[name] = [alternate(choice.effort.pairs, ours, theirs, turn)]
                    print(f"{title}: {name}: {column[name][0]}", file=sys.stderr)
    return ratios(columns)


def restart(choice: Choice) -> str:
    """Seconds, so a ratio under 1 is in LocoKV's favour. No load runs, so both systems get all cores."""
    rows = {name: [name] for name in choice.rows(RESTART_ROWS)}
    setups = choice.setups(Setup(keys=choice.keys or RESTART_KEYS, is_pinned=False))
    for title, setup in setups.items():
        for name, cells in rows.items():
            pairs = _restarts(RESTART_ROWS[name], setup, choice)
            print(f"{title}: {name}: {pairs}", file=sys.stderr)
            cells.append(cell_of(pairs, unit=1))
    return table_of(["seconds to serve after", *setups], list(rows.values()))


def _rival(match: Match, setup: Setup, choice: Choice) -> AbstractContextManager[Deployment]:
    if match.is_against_redis:
        return redis_on_disk(setup, choice.directory, [*APPEND_ONLY, "--appendfsync", match.sync])
    return locokv_on_disk(setup, choice.directory, "off", first_port=7410)


def _settled(measure: Callable[[Cluster], float], deployment: Deployment) -> float:
    figure = measure(deployment.cluster)
    deployment.settle()
    return figure


def _restarts(kind: Restart, setup: Setup, choice: Choice) -> Pairs:
    with (
        locokv_on_disk(setup, choice.directory) as ours,
        redis_on_disk(setup, choice.directory, kind.redis_options) as theirs,
    ):
        for each in (ours, theirs):
            _settled(fill, each)
            stop(each.servers, kind.stop_signal)
            for server in each.servers:
                server.data.rename(server.directory / "stopped")
        return alternate(choice.effort.pairs, ours, theirs, _restart_seconds)


def _restart_seconds(deployment: Deployment) -> float:
    """Each turn starts from a copy of the same files, since a server may save once it is back. They are cached."""
    cluster, servers = deployment.cluster, deployment.servers
    for server in servers:
        shutil.copytree(server.directory / "stopped", server.data)
    subprocess.run(["sync", "--file-system", servers[0].data], check=True)
    started_at, waiting = time.monotonic(), list(servers)
    for server in servers:
        server.start()

    def are_all_back() -> bool:
        # Each counts from the first time, since a replica loads again if it must resynchronize. That is not timed.
        waiting[:] = [server for server in waiting if not _is_back(cluster, server)]
        return not waiting

    seconds = await_state(f"all {cluster.setup.keys:,} keys", are_all_back) - started_at
    if cluster.is_redis and sum(int(ask(port, "DBSIZE")) for port in cluster.ports) != cluster.setup.keys:
        raise SystemExit("the Redis Cluster has lost keys")
    # It fails on any value that is missing or wrong.
    load(replace(cluster, replica_ports=[]), f"{WORKLOADS[READ]} --no-prefill --seconds 1")
    stop(servers, signal.SIGKILL)
    for server in servers:
        shutil.rmtree(server.data)
    return seconds


def _is_back(cluster: Cluster, server: Server) -> bool:
    if not cluster.is_redis:
        reply = server.ask("DBSIZE")
        if reply.startswith(":") and reply != f":{cluster.setup.keys}":
            raise server.failure(f"has come back with {reply[1:]} of {cluster.setup.keys} keys")
        return reply.startswith(":")
    return server.info().get("loading") == "0" and "cluster_state:ok" in server.ask("CLUSTER INFO")
