"""How fast items, messages and jobs get from a client of one node to the clients of others."""

import os
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from .connections import connect, encode, expect, subscribe
from .servers import Cluster, ask, await_text, on_own_core

PAYLOAD = "0123456789abcdef"
# Enough that the lists' primaries are spread evenly over the nodes.
LISTS = 64
# Long enough for a consumer to be blocked before the push.
BLOCK_SECONDS = 0.002
SUBSCRIBERS = 100
NODE_MODULES = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "locokv/clients/node_modules"


def wake_up_us(seconds: int, cluster: Cluster) -> float:
    """The median time from sending a push until its blocked consumer has the item."""
    times: list[float] = []
    with on_own_core(), connect(cluster.port_of(1)) as producer, connect(cluster.port_of(2)) as consumer:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            key = f"list:{len(times) % LISTS}"
            push, item = encode("LPUSH", key, PAYLOAD), encode(key, PAYLOAD)
            consumer.sendall(encode("BRPOP", key, "0"))
            time.sleep(BLOCK_SECONDS)
            sent_at = time.perf_counter()
            producer.sendall(push)
            expect(consumer, item)
            times.append(time.perf_counter() - sent_at)
            expect(producer, b":1\r\n")
    return median(times) * 1e6


def fan_out_rate(depth: int, seconds: int, cluster: Cluster) -> float:
    """Deliveries a second, with `depth` messages in flight."""
    commands, messages = (encode(word, "news", PAYLOAD) * depth for word in ("PUBLISH", "message"))
    counts = f":{SUBSCRIBERS}\r\n".encode() * depth
    # The last turn's subscribers would be counted.
    await_text(lambda: ask(cluster.port_of(1), "PUBSUB", "NUMSUB", "news"), "news\n0\n")
    with on_own_core(), connect(cluster.port_of(1)) as publisher, ExitStack() as opened:
        subscribers = [opened.enter_context(connect(cluster.port_of(1 + each))) for each in range(SUBSCRIBERS)]
        for subscriber in subscribers:
            subscribe(subscriber, "news")
        started_at, rounds = time.monotonic(), 0
        while (elapsed := time.monotonic() - started_at) < seconds:
            publisher.sendall(commands)
            expect(publisher, counts)
            for subscriber in subscribers:
                expect(subscriber, messages)
            rounds += 1
    return rounds * depth * SUBSCRIBERS / elapsed


def bullmq_rate(in_flight: int, seconds: int, cluster: Cluster) -> float:
    """Jobs completed a second."""
    program = Path(__file__).with_name("bullmq_rate.cjs")
    urls = [f"redis://127.0.0.1:{cluster.port_of(node)}" for node in (1, 2)]
    command = [*cluster.setup.on_core(1), "node", str(program), *urls, str(seconds), str(in_flight)]
    environment = {**os.environ, "NODE_PATH": str(NODE_MODULES)}
    rate = float(subprocess.check_output(command, env=environment, timeout=seconds + 60))
    cluster.flush()
    return rate
