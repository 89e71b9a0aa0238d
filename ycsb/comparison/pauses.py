"""The table of docs/benchmarks.md on how long writes pause for saves, failures, restarts and flushes."""

import signal
import socket
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from random import Random
from threading import Event

from .connections import encode
from .deployments import (
    WAIT_SECONDS,
    Deployment,
    Server,
    await_state,
    locokv_on_disk,
    stop,
)
from .measures import fill
from .sections import table_of
from .servers import NODES, Setup, ask
from .type_sections import Choice

KEYS = 15_000_000
# 10,000 writes a second in all. A gap is never shorter than the period.
CONNECTIONS = 4
BATCH = 10
PERIOD_SECONDS = 0.004
INSERTS_A_BATCH = 2
VALUE = "0123456789abcdef"
# The load starts so long before an event, and goes on so long after it.
MARGIN_SECONDS = 1
# Partitions may start to move a while after the members have changed.
STEADY_SECONDS = 2
FLUSHED_DATABASE = "1"


@dataclass
class Watch:
    """What one connection has met."""

    longest_gap_seconds: float = 0
    errors: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Scene:
    deployment: Deployment
    # The one that is stopped: the Raft leader, whose loss costs most. The load goes to the others.
    leader: Server

    @property
    def others(self) -> list[Server]:
        return [server for server in self.deployment.servers if server is not self.leader]


# Each of these gives the moment at which it was over.
def _nothing(_: Scene) -> float:
    time.sleep(MARGIN_SECONDS)
    return time.monotonic()


def _command(words: tuple[str, ...], scene: Scene) -> float:
    if (reply := ask(scene.others[0].port, *words).strip()) != "OK":
        raise SystemExit(f"a node answered {words[-1]} with {reply}")
    return time.monotonic()


def _kill(scene: Scene) -> float:
    stop([scene.leader], signal.SIGKILL)
    return _await_copies(scene.others)


def _terminate(scene: Scene) -> float:
    stop([scene.leader], signal.SIGTERM)
    return time.monotonic()


def _return(scene: Scene) -> float:
    scene.leader.start()
    return _await_copies(scene.deployment.servers)


FLUSH = partial(_command, ("-n", FLUSHED_DATABASE, "FLUSHDB"))
FLUSH_OF_KEYS = "`FLUSHDB` of 1,000 keys"
# The events of a group need each other, so they all run if one is chosen.
GROUPS: list[dict[str, Callable[[Scene], float]]] = [
    {"nothing": _nothing},
    {"`SAVE`": partial(_command, ("SAVE",))},
    {"`kill -9`, until the others have made new copies": _kill, "return after `kill -9`": _return},
    {"SIGTERM, until the node has exited": _terminate, "return after SIGTERM": _return},
    {"`FLUSHDB` of an empty database": FLUSH},
    {FLUSH_OF_KEYS: FLUSH},
]


def table(choice: Choice) -> str:
    if choice.copies != 2:
        raise SystemExit("the table pauses needs two copies")
    rows = {name: [name] for name in choice.rows(name for group in GROUPS for name in group)}
    setups = choice.setups(Setup(keys=choice.keys or KEYS, is_pinned=False, spare_bytes=512 << 20))
    for title, setup in setups.items():
        with locokv_on_disk(setup, choice.directory) as deployment:
            fill(deployment.cluster)
            new_keys = count(setup.keys)
            for group in (group for group in GROUPS if rows.keys() & group):
                deployment.settle()
                scene = Scene(deployment, deployment.servers[int(deployment.servers[0].info()["leader_id"]) - 1])
                if FLUSH_OF_KEYS in group:
                    pairs = (word for key in range(1000) for word in (_key(key), VALUE))
                    _command(("-n", FLUSHED_DATABASE, "MSET", *pairs), scene)
                for name, event in group.items():
                    cell = _under_load(event, scene, new_keys)
                    print(f"{title}: {name}: {cell}", file=sys.stderr)
                    rows.get(name, []).append(cell)
    return table_of(["longest gap for writes during", *setups], list(rows.values()))


def _under_load(event: Callable[[Scene], float], scene: Scene, new_keys: Iterator[int]) -> str:
    is_over, others = Event(), scene.others
    write = partial(_write, scene.deployment.cluster.setup.keys, new_keys, is_over)
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        writers = [pool.submit(write, others[number % len(others)].port) for number in range(CONNECTIONS)]
        try:
            time.sleep(MARGIN_SECONDS)
            started_at = time.monotonic()
            seconds = event(scene) - started_at
            time.sleep(MARGIN_SECONDS)
        finally:
            is_over.set()
        watches = [writer.result() for writer in writers]
    gap_ms = 1000 * max(watch.longest_gap_seconds for watch in watches)
    errors = sum((watch.errors for watch in watches), Counter[str]())
    listed = ", ".join(f"{number:,} `{code}`" for code, number in errors.most_common()) or "no errors"
    return f"**{gap_ms:,.0f} ms**, {listed}<br>over in {seconds:.1f} s"


def _write(keys: int, new_keys: Iterator[int], is_over: Event, port: int) -> Watch:
    """A gap is the time from one write that succeeds on this connection to the next."""
    watch, random = Watch(), Random()
    with (
        socket.create_connection(("127.0.0.1", port), WAIT_SECONDS) as connection,
        connection.makefile("rb") as replies,
    ):
        written_at = time.monotonic()
        while not is_over.is_set():
            sent_at = time.monotonic()
            batch = [next(new_keys) if place < INSERTS_A_BATCH else random.randrange(keys) for place in range(BATCH)]
            connection.sendall(b"".join(encode("SET", _key(key), VALUE) for key in batch))
            for _ in batch:
                if (reply := replies.readline()) == b"+OK\r\n":
                    before, written_at = written_at, time.monotonic()
                    watch.longest_gap_seconds = max(watch.longest_gap_seconds, written_at - before)
                elif reply.startswith(b"-"):
                    watch.errors[reply[1:].split()[0].decode()] += 1
                else:
                    raise SystemExit(f"the node on port {port} answered SET with {reply!r}")
            time.sleep(max(0, sent_at + PERIOD_SECONDS - time.monotonic()))
    watch.longest_gap_seconds = max(watch.longest_gap_seconds, time.monotonic() - written_at)
    return watch


def _key(number: int) -> str:
    """As locokv-ycsb names it."""
    return f"ycsb:{number:011}"


def _await_copies(members: list[Server]) -> float:
    """Until only these are members, each has its share, and every partition has two copies."""
    wanted = {"members": str(len(members)), "partitions_short": "0", "partitions_copying": "0", "partitions_down": "0"}

    def are_restored() -> bool:
        infos = [server.info() for server in members]
        if not all(wanted.items() <= info.items() for info in infos):
            return False
        shares = [int(info["partitions_primary"]) for info in infos]
        return min(shares) > 0.9 * sum(shares) / NODES

    return await_state(f"two copies of everything on {len(members)} nodes", are_restored, STEADY_SECONDS)
