"""Cuts the power of a cluster under load, boots it again, and checks what `wal.sync` promises.

Three nodes with two copies run on tcp in a QEMU guest, each with an ext4 disk. A cut is a SIGKILL of QEMU. Each round
goes on from what the last one recovered. Some rounds also lose a disk, or cut the power again during recovery.
It needs `scripts/install-packages @guest` and a built server. The exit status is 1 if a promise is broken.
"""

import asyncio
import os
import shutil
import signal
import sys
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path
from random import Random
from tempfile import mkdtemp

from .check import History, judge
from .guest import NODES, ROOT, Guest
from .load import MOMENTS, Load
from .model import WRITERS, State, read_states
from .resp import Failure, connect
from .writes import Chain

MODES = ("always", "everysec", "off")
# Which rounds have these, so that a short run has each, and a long one all their combinations.
DISK_LOSS_PERIOD = 3
SECOND_CUT_PERIOD = 4
# Mostly long strings, so that a log may fill and cause a save.
BULKY_PERIOD = 5
EAGER_WRITEBACK_SHARE = 0.3


def parse() -> Namespace:
    built = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/locokv-server"
    parser = ArgumentParser(prog="scripts/power-cut", description=__doc__)
    parser.add_argument("rounds", nargs="?", type=int, default=6, help="how often to load the cluster and cut (6)")
    parser.add_argument("sync", nargs="?", choices=MODES, help="wal.sync (left unset, which promises everysec)")
    parser.add_argument("--expect", choices=MODES, help="check this mode's promise instead")
    parser.add_argument("--server", metavar="PROGRAM", type=Path, default=built, help="(target/release/locokv-server)")
    parser.add_argument("--seconds", metavar="N", type=float, default=15, help="the longest load of a round (15)")
    parser.add_argument("--seed", metavar="N", type=int, help="repeat a run's choices, though not its timing")
    arguments = parser.parse_args()
    if arguments.rounds < 1 or not 1 <= arguments.seconds <= 600:
        parser.error("rounds is 1 or more, and --seconds from 1 to 600")
    if not arguments.server.is_file():
        parser.error(f"{arguments.server} is missing. Run `cargo build --release`, or give --server")
    if not shutil.which("qemu-system-x86_64"):
        parser.error("run `scripts/install-packages @guest`")
    arguments.expect = arguments.expect or arguments.sync or "everysec"
    if arguments.seed is None:
        arguments.seed = Random().randrange(1 << 32)
    return arguments


async def recover(guest: Guest, random: Random) -> list[State]:
    await guest.await_recovery()
    copies = []
    for port in random.sample(guest.ports, 2):
        async with connect(port) as connection:
            copies.append(await read_states(connection))
    if copies[0] != copies[1]:
        raise Failure("two nodes give different keys or values")
    return copies[0]


async def run_rounds(guest: Guest, arguments: Namespace) -> None:
    """Each boot checks the round before it, and then runs the next."""
    if task := asyncio.current_task():
        # So that the guest is stopped.
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    history: History | None = None
    events: list[str] = []
    for number in range(1, arguments.rounds + 2):
        random = Random(f"{arguments.seed} {number}")
        async with guest.booted(has_eager_writeback=random.random() < EAGER_WRITEBACK_SHARE):
            started_at = time.monotonic()
            if history:
                print(f"round {number - 1}: {', '.join(events)}", flush=True)
            states = await recover(guest, random)
            if history:
                verdict = judge(history, states, arguments.expect)
                print(f"  {verdict.summary}. Checked {time.monotonic() - started_at:.0f} s after the start", flush=True)
                if verdict.violations:
                    raise Failure("\n".join(verdict.violations))
            if number > arguments.rounds:
                guest.cut_power()
                return
            if arguments.expect == "off":
                # With no log, a new disk holds nothing until the next save.
                async with connect(guest.ports[0]) as connection:
                    await connection.ask("SAVE")
            is_bulky = number % BULKY_PERIOD == 0
            chains = [Chain(each, number, states[each], Random(random.random()), is_bulky) for each in range(WRITERS)]
            seconds = random.uniform(0.9 if is_bulky else 0.3, 1) * arguments.seconds
            (moment,) = random.choices(list(MOMENTS), list(MOMENTS.values()))
            load = Load(guest.ports, chains, Random(random.random()))
            history = await load.run(seconds, moment, guest.cut_power)
        megabytes = sum(write.size_bytes for chain in chains for write in chain.writes) / 1e6
        events = [f"{megabytes:.1f} MB in {seconds:.1f} s", f"saves {load.saves}", f"error replies {load.errors}"]
        events += [f"cut {moment}", *await add_faults(guest, number, random)]


async def add_faults(guest: Guest, number: int, random: Random) -> list[str]:
    """Does what else goes wrong before the cluster can recover, and says what that was."""
    events = []
    if number % DISK_LOSS_PERIOD == DISK_LOSS_PERIOD - 1:
        guest.replace_disk(node := random.choice(NODES))
        events.append(f"node {node} lost its disk")
    guest.copy_disks()
    if number % SECOND_CUT_PERIOD == SECOND_CUT_PERIOD - 1:
        async with guest.booted(has_eager_writeback=True):
            await asyncio.sleep(seconds := random.uniform(0.5, 6))
            guest.cut_power()
        events.append(f"cut again {seconds:.1f} s into recovery")
    return events


def main() -> None:
    arguments = parse()
    print(f"seed {arguments.seed}, wal.sync {arguments.sync or 'unset'}, expecting {arguments.expect}", flush=True)
    directory = Path(mkdtemp(prefix="power-cut-"))
    # A copy, so that a build during the run does not change the server.
    guest = Guest(directory, Path(shutil.copy(arguments.server, directory / "locokv-server")), arguments.sync)
    try:
        asyncio.run(run_rounds(guest, arguments))
    except (Failure, OSError) as failure:
        last_lines = guest.log.read_text(errors="replace").splitlines()[-15:]
        print("The guest's last lines:", *last_lines, sep="\n  ", file=sys.stderr)
        print(f"Each boot's log, and the disks as the last cut left them, are in {directory}", file=sys.stderr)
        sys.exit(f"FAILED with seed {arguments.seed}: {str(failure) or repr(failure)}")
    except (KeyboardInterrupt, asyncio.CancelledError):
        shutil.rmtree(directory)
        sys.exit("interrupted")
    shutil.rmtree(directory)
    print(f"The promise of {arguments.expect} held in {arguments.rounds} rounds.")


main()
