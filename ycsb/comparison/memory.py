"""Memory as the kernel counts it: the sum of the servers' proportional set sizes (PSS)."""

import socket
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from .measures import fill
from .servers import Cluster

# Both systems give freed memory back, and Redis finishes growing its tables, a while after the load.
SETTLE_SECONDS = 4
FLUSH_SECONDS = 10
IDLE_CONNECTIONS = 900


@dataclass(frozen=True)
class Footprint:
    empty_bytes_a_process: float
    bytes_a_key: float
    share_returned: float


def footprint(cluster: Cluster) -> Footprint:
    """Fills a new cluster, and flushes it."""
    empty = settled_pss(cluster)
    fill(cluster)
    full = settled_pss(cluster)
    flushed_at = time.monotonic()
    cluster.flush()
    time.sleep(max(0, flushed_at + FLUSH_SECONDS - time.monotonic()))
    returned = full - _pss(cluster)
    return Footprint(empty / len(cluster.all_ports), (full - empty) / cluster.setup.keys, returned / (full - empty))


def bytes_an_idle_connection(cluster: Cluster) -> float:
    """Each has sent one PING."""
    before = settled_pss(cluster)
    with ExitStack() as connections:
        for _ in range(IDLE_CONNECTIONS):
            connection = connections.enter_context(socket.create_connection(("127.0.0.1", cluster.ports[0])))
            connection.sendall(b"PING\r\n")
            if connection.recv(16) != b"+PONG\r\n":
                raise SystemExit("a server did not answer PING")
        return (settled_pss(cluster) - before) / IDLE_CONNECTIONS


def settled_pss(cluster: Cluster) -> int:
    time.sleep(SETTLE_SECONDS)
    return _pss(cluster)


def _pss(cluster: Cluster) -> int:
    rollups = (Path(f"/proc/{process}/smaps_rollup").read_text() for process in cluster.process_ids())
    lines = (line.split() for rollup in rollups for line in rollup.splitlines())
    return sum(int(words[1]) << 10 for words in lines if words[0] == "Pss:")
