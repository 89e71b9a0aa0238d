"""How long a node keeps one client waiting while another frees a large value."""

import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedRWPair
from itertools import cycle

from .data_types import COLLECTIONS, HASH, LIST, MILLION, STREAM, DataType, Keys
from .servers import Cluster, ask, on_own_core

OTHER_KEYS = 64
OTHER_VALUE = "0123456789abcdef"
LEAD_SECONDS = 0.1
REPLY_SECONDS = 60


@dataclass(frozen=True)
class Removal:
    """Commands have {} for the key, and each comes with its reply."""

    data_type: DataType
    command: tuple[str, str]
    proof: tuple[str, str]


GONE = ("EXISTS {}", ":0")
REMOVALS = {
    "nothing": Removal(HASH, ("EXISTS {}", ":1"), ("EXISTS {}", ":1")),
    **{f"`DEL` of a {each.name}": Removal(each, ("DEL {}", ":1"), GONE) for each in COLLECTIONS},
    **{f"`SET` over a {each.name}": Removal(each, ("SET {} x", "+OK"), ("GET {}", "x")) for each in COLLECTIONS},
    **{f"expiry of a {each.name}": Removal(each, ("PEXPIRE {} 10", ":1"), GONE) for each in COLLECTIONS},
    "`LTRIM` to 10": Removal(LIST, ("LTRIM {} 0 9", "+OK"), ("LLEN {}", ":10")),
    "`XTRIM` to 10": Removal(STREAM, ("XTRIM {} MAXLEN 10", f":{MILLION - 10}"), ("XLEN {}", ":10")),
}


def longest_wait_ms(removal: Removal, seconds: int, cluster: Cluster) -> float:
    """It watches for `seconds` after the reply, since a server may free the value later."""
    Keys(removal.data_type, 1, MILLION).fill(cluster)
    key = removal.data_type.first_key
    port = next(port for port in cluster.ports if not ask(port, "EXISTS", key).startswith("MOVED"))
    # The hash tag puts them on the same node of a Redis Cluster.
    others = [f"{{{key}}}:{number}" for number in range(OTHER_KEYS)]
    longest = 0.0
    with on_own_core(), _connection(port) as reader, _connection(port) as remover, ThreadPoolExecutor(1) as pool:
        for other in others:
            _expect(reader, f"SET {other} {OTHER_VALUE}", "+OK")
        removing = pool.submit(_remove, remover, removal, seconds)
        for other in cycle(others):
            sent_at = time.perf_counter()
            _expect(reader, f"GET {other}", OTHER_VALUE)
            longest = max(longest, time.perf_counter() - sent_at)
            if removing.done():
                break
        removing.result()
    cluster.flush()
    return longest * 1000


def _remove(connection: BufferedRWPair, removal: Removal, seconds: int) -> None:
    time.sleep(LEAD_SECONDS)
    for command, reply in (removal.command, removal.proof):
        _expect(connection, command.format(removal.data_type.first_key), reply)
        time.sleep(seconds / 2)


@contextmanager
def _connection(port: int) -> Iterator[BufferedRWPair]:
    with socket.create_connection(("127.0.0.1", port), REPLY_SECONDS) as opened, opened.makefile("rwb") as stream:
        yield stream


def _expect(connection: BufferedRWPair, command: str, wanted: str) -> None:
    """`wanted` is a reply's one line, or the text of a bulk string."""
    connection.write(f"{command}\r\n".encode())
    connection.flush()
    line = connection.readline()
    if line.startswith(b"$") and line != b"$-1\r\n":
        line = connection.readline()
    if line != f"{wanted}\r\n".encode():
        raise SystemExit(f"a server answered {command} with {line!r}")
