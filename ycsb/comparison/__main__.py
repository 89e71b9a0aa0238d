"""Compares three LocoKV nodes with a Redis Cluster that keeps as many copies, and prints a table.

It starts and stops both, on the loopback ports 7400-7422 and 17400-17422. It needs two
cores, redis-server and redis-tools, and gnuplot-nox for --write. The table `queues` is against one Redis,
and needs scripts/install-clients. docs/benchmarks.md has the method.
"""

import re
import shutil
import signal
import subprocess
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace
from pathlib import Path

from . import durability, pages, pauses, queues, sections, type_sections
from .measures import WORKLOADS
from .sections import FABRICS, VARIANT_WORKLOADS, VARIANTS, Effort
from .servers import PROGRAMS, ROOT, Setup, output_of
from .type_sections import Choice

WITH_FILES = {"log": durability.log, "pauses": pauses.table, "restart": durability.restart}
# Those whose rows and fabrics can be chosen.
MEASURABLE = {**type_sections.SECTIONS, "queues": queues.table, **WITH_FILES}
SECTIONS = ("fabrics", "memory", "growth", "workers", "tail", "memtier", *MEASURABLE)


def pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text, re.IGNORECASE)
    except re.error as error:
        raise ArgumentTypeError(error) from error


def parse() -> Namespace:
    parser = ArgumentParser(prog="ycsb/compare-with-redis", description=__doc__)
    parser.add_argument("pairs", nargs="?", type=int, default=5, help="how often the two take turns (5)")
    parser.add_argument("seconds", nargs="?", type=int, default=3, help="the length of a turn (3)")
    parser.add_argument("fabric", nargs="?", choices=("shm", "tcp"), help="(shm, or both with --measure)")
    parser.add_argument("copies", nargs="?", type=int, choices=(1, 2), help="(1, or 2 with --measure)")
    parser.add_argument("--write", nargs="*", choices=SECTIONS, help="rewrite these tables of the manual, or all")
    parser.add_argument("--memtier", metavar="PROGRAM", help="memtier_benchmark's full path, for its table")
    parser.add_argument("--measure", nargs="+", choices=MEASURABLE, help="print these tables instead")
    parser.add_argument("--rows", metavar="REGEX", type=pattern, help="with --measure: only the rows that match")
    parser.add_argument("--depth", metavar="N", type=int, help="with --measure: commands in flight on a connection")
    parser.add_argument("--keys", metavar="N", type=int, help="with --measure log, pauses or restart: how many keys")
    parser.add_argument("--directory", type=Path, default=PROGRAMS.parent, help="for those tables' files (target)")
    parser.add_argument("--no-build", action="store_true", help="use the programs in target/release as they are")
    arguments = parser.parse_args()
    if arguments.write == []:
        listed = filter(pages.has_table, SECTIONS)
        arguments.write = [section for section in listed if section != "memtier" or arguments.memtier]
    if absent := [section for section in arguments.write or [] if not pages.has_table(section)]:
        parser.error(f"{pages.PAGE} needs the line <!-- {absent[0]} -->")
    if arguments.write and arguments.measure:
        parser.error("give --write or --measure, not both")
    if not arguments.measure and (arguments.rows or arguments.depth is not None):
        parser.error("--rows and --depth need --measure")
    if arguments.depth is not None and arguments.depth < 1:
        parser.error("--depth is 1 or more")
    if arguments.keys is not None and not (arguments.measure and set(arguments.measure) <= WITH_FILES.keys()):
        parser.error(f"--keys needs --measure, with no tables but {', '.join(WITH_FILES)}")
    if arguments.keys is not None and arguments.keys < 1:
        parser.error("--keys is 1 or more")
    if WITH_FILES.keys() & (arguments.measure or arguments.write or []):
        if arguments.depth:
            parser.error(f"--depth does not apply to {', '.join(WITH_FILES)}")
        arguments.directory.mkdir(parents=True, exist_ok=True)
        if output_of(["stat", "--file-system", "--format=%T", str(arguments.directory)]).strip() in ("tmpfs", "ramfs"):
            parser.error(f"{arguments.directory} is in memory. Give --directory on a disk")
    if arguments.write and arguments.fabric:
        parser.error("--write chooses the fabrics itself")
    if ("memtier" in (arguments.write or [])) != bool(arguments.memtier):
        parser.error("--memtier and its table in --write need each other")
    if min(arguments.pairs, arguments.seconds) < 1:
        parser.error("pairs and seconds are 1 or more")
    tools = ["redis-server", "redis-cli", "taskset", arguments.write and "gnuplot", arguments.memtier]
    if missing := [tool for tool in tools if tool and not shutil.which(tool)]:
        parser.error(f"install {' and '.join(missing)}")
    return arguments


def measure(section: str, choice: Choice, memtier: str) -> str:
    if section in MEASURABLE:
        return MEASURABLE[section](choice)
    effort = choice.effort
    if section == "workers":
        return sections.workers(effort)
    if section == "memory":
        return sections.memory()
    if section == "tail":
        return sections.tail(effort)
    if section == "memtier":
        return sections.cross_check(effort, memtier)
    setups, workloads = (FABRICS, tuple(WORKLOADS)) if section == "fabrics" else (VARIANTS, VARIANT_WORKLOADS)
    columns = {name: sections.compare(effort, setup, workloads) for name, setup in setups.items()}
    if section == "fabrics":
        pages.write_plot(columns)
    return sections.ratios(columns)


def main() -> None:
    arguments = parse()
    # So that the servers are stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    if not arguments.no_build:
        subprocess.run(["cargo", "build", "--release", "--locked", "--quiet"], cwd=ROOT, check=True)
    effort = Effort(arguments.pairs, arguments.seconds)
    choice = Choice(effort, keys=arguments.keys, directory=arguments.directory.resolve())
    if arguments.measure:
        choice = replace(choice, fabric=arguments.fabric, copies=arguments.copies or 2)
        choice = replace(choice, pattern=arguments.rows, depth=arguments.depth)
        for section in arguments.measure:
            print(MEASURABLE[section](choice), flush=True)
    elif not arguments.write:
        setup = Setup(fabric=arguments.fabric or "shm", copies=arguments.copies or 1)
        print(sections.ratios({f"LocoKV on {setup.fabric}": sections.compare(effort, setup, WORKLOADS)}), end="")
    for section in arguments.write or []:
        table = measure(section, choice, arguments.memtier)
        print(table, flush=True)
        pages.write_table(section, table)


main()
