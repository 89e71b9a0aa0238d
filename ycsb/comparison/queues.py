"""The table of docs/benchmarks.md on blocking commands, pub/sub and job queues, against one Redis."""

import sys
from collections.abc import Callable
from functools import partial

from .deliveries import NODE_MODULES, bullmq_rate, fan_out_rate, wake_up_us
from .idle_clients import WAITS, allow_open_files, cpu_shares
from .measures import alternate
from .sections import Effort, cell_of, table_of
from .servers import Cluster, Setup, locokv, lone_redis
from .type_sections import Choice

# Each row's measure, which takes the seconds of a turn, and its unit.
TIMED: dict[str, tuple[Callable[[int, Cluster], float], float]] = {
    "push to blocked consumer, µs": (wake_up_us, 1),
    "fan-out, depth 1, thousands of deliveries a second": (partial(fan_out_rate, 1), 1000),
    "fan-out, depth 16, thousands of deliveries a second": (partial(fan_out_rate, 16), 1000),
    **{
        f"BullMQ, {count} in flight, thousands of jobs a second": (partial(bullmq_rate, count), 1000)
        for count in (1, 16, 100)
    },
}


def table(choice: Choice) -> str:
    if choice.depth:
        raise SystemExit("the rows of queues have their own depths. Leave out --depth")
    rows = {name: [name] for name in choice.rows([*TIMED, *WAITS])}
    if any("BullMQ" in name for name in rows) and not (NODE_MODULES / "bullmq").is_dir():
        raise SystemExit("BullMQ is not installed. Run scripts/install-clients")
    if rows.keys() & WAITS:
        allow_open_files()
    setups = choice.setups(Setup(keys=0))
    for title, setup in setups.items():
        with locokv(setup) as ours, lone_redis(setup) as theirs:
            for name, cells in rows.items():
                cells.append(_cell(name, choice.effort, ours, theirs))
                print(f"{title}: {name}: {cells[-1]}", file=sys.stderr)
    return table_of(["workload", *setups], list(rows.values()))


def _cell(name: str, effort: Effort, ours: Cluster, theirs: Cluster) -> str:
    if name in TIMED:
        measure, unit = TIMED[name]
        return cell_of(alternate(effort.pairs, ours, theirs, partial(measure, effort.seconds)), unit)
    nodes, (redis,) = (cpu_shares(WAITS[name], cluster) for cluster in (ours, theirs))
    return f"**{nodes[0]:.1%}** against {redis:.1%}<br>{sum(nodes):.1%} for all nodes"
