"""A virtual machine that runs three nodes, each with its own disk.

Killing QEMU loses the guest's memory, and with it the page cache. What the guest has already handed to a disk is
kept, flushed or not. So this finds a missing fsync, but does not stand for a disk that loses its own cache.
"""

import asyncio
import os
import secrets
import signal
import socket
import subprocess
import time
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from .resp import Failure, connect

ROOT = Path(__file__).resolve().parents[2]
NODES = (1, 2, 3)
DISK_BYTES = 512 << 20
BOOT_SECONDS = 180
RECOVERY_SECONDS = 120
STARTED = "the nodes are starting"
EXITED = "a node has exited"

# An emulated CPU on a busy host needs a longer lease and timeout. With so little memory, a log can fill in a round.
CONFIG = """\
[node]
id = {node}
resp = "10.0.2.15:{port}"
protected_mode = false
threads = 1
memory = "16MiB"
data_dir = "/disk{node}/data"
[cluster]
fabric = "tcp"
copies = 2
lease_ms = 3000
secret = "{secret}"
peers = [{peers}]
[limits]
timeout_ms = 10000
script_ms = 5000
"""


class Guest:
    def __init__(self, directory: Path, server: Path, sync: str | None) -> None:
        self.ports: list[int] = []
        self._directory = directory
        self._server = server
        self._sync = sync
        self._secret = secrets.token_hex(32)
        self._boots = 0
        for node in NODES:
            self.replace_disk(node)

    @property
    def log(self) -> Path:
        """What the nodes have logged since the last boot."""
        return self._directory / f"boot{self._boots}.log"

    def replace_disk(self, node: int) -> None:
        with self._disk(node).open("wb") as disk:
            disk.truncate(DISK_BYTES)
        path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
        subprocess.run(["mkfs.ext4", "-q", "-b", "4096", self._disk(node)], check=True, env={"PATH": path})

    def copy_disks(self) -> None:
        """Recovery changes the disks, and a failure is best studied on what it started from."""
        for disk in map(self._disk, NODES):
            subprocess.run(["cp", "--sparse=always", disk, disk.with_suffix(".at-cut")], check=True)

    @asynccontextmanager
    async def booted(self, has_eager_writeback: bool) -> AsyncIterator[None]:
        """Enters when the nodes are being started. The machine is off afterwards."""
        self._boots += 1
        self.ports = _free_ports()
        job = self._directory / "job"
        job.write_text(self._job(has_eager_writeback))
        self._pid_file.unlink(missing_ok=True)
        environment = {
            # Emulated, one plain CPU is faster than two that wait for each other.
            "GUEST_CPUS": "1",
            "GUEST_MODEL": "Westmere",
            **os.environ,
            "GUEST_DISKS": "\n".join(str(self._disk(node)) for node in NODES),
            "GUEST_PORTS": " ".join(map(str, self.ports)),
            "GUEST_PID_FILE": str(self._pid_file),
        }
        command = [ROOT / "deploy/soft-roce/run", job, self._server]
        with self.log.open("w") as log:
            runner = await asyncio.create_subprocess_exec(
                *command, env=environment, stdout=log, stderr=log, start_new_session=True
            )
        try:
            deadline = time.monotonic() + BOOT_SECONDS
            while STARTED not in self._logged():
                if runner.returncode is not None or time.monotonic() > deadline:
                    raise Failure("the guest did not boot. Has `scripts/install-packages @guest` been run?")
                await asyncio.sleep(0.05)
            yield
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(runner.pid, signal.SIGTERM)
            raise
        finally:
            await runner.wait()
        self._check_nodes()

    def cut_power(self) -> None:
        os.kill(int(self._pid_file.read_text()), signal.SIGKILL)

    async def await_recovery(self) -> None:
        """Until all nodes serve, and every partition has its two copies."""
        wanted = {"members": "3", "lease_valid": "1", "loading": "0"}
        wanted |= {f"partitions_{name}": "0" for name in ("short", "copying", "down", "loading")}
        deadline = time.monotonic() + RECOVERY_SECONDS
        while True:
            self._check_nodes()
            infos = [await _info(port) for port in self.ports]
            lacking = [{name: info.get(name) for name in wanted if info.get(name) != wanted[name]} for info in infos]
            if not any(lacking):
                break
            if time.monotonic() > deadline:
                raise Failure(f"the cluster has not recovered in {RECOVERY_SECONDS} s: {lacking}")
            await asyncio.sleep(0.2)
        for node, info in zip(NODES, infos, strict=True):
            if self._sync and info.get("wal_sync") != self._sync:
                raise Failure(f"node {node} has wal_sync:{info.get('wal_sync')}, not {self._sync}")
            if info.get("wal_errors", "0") != "0":
                raise Failure(f"node {node} has wal_errors:{info['wal_errors']}")

    @property
    def _pid_file(self) -> Path:
        return self._directory / "qemu.pid"

    def _disk(self, node: int) -> Path:
        return self._directory / f"disk{node}.ext4"

    def _logged(self) -> str:
        return self.log.read_text(errors="replace")

    def _check_nodes(self) -> None:
        if EXITED in self._logged():
            raise Failure(EXITED)

    def _job(self, has_eager_writeback: bool) -> str:
        lines = ["set -e"]
        if has_eager_writeback:
            # The kernel then writes some of what no node has synced, so the files end at different moments.
            lines += [f"echo 20 >/proc/sys/vm/dirty_{name}_centisecs" for name in ("expire", "writeback")]
        peers = ", ".join(f'{{ id = {node}, addr = "127.0.0.1:{7100 + node}" }}' for node in NODES)
        for node, port, letter in zip(NODES, self.ports, "abc", strict=True):
            config = CONFIG.format(node=node, port=port, secret=self._secret, peers=peers)
            config += f'[wal]\nsync = "{self._sync}"\n' if self._sync else ""
            options = "commit=1" if has_eager_writeback else "defaults"
            lines += [f"mkdir /disk{node}", f"mount -t ext4 -o {options} /dev/vd{letter} /disk{node}"]
            lines += [f"ls -l /disk{node}/data 2>/dev/null || true", f"cat >node{node}.toml <<'END'\n{config}END"]
        lines += ["set +e", f"echo {STARTED}"]
        for node in NODES:
            server = f"'{self._server.name}' --config node{node}.toml; echo {EXITED} with status $?"
            lines.append(f'({server}) 2>&1 | while read -r line; do echo "node {node}: $line"; done &')
        return "\n".join([*lines, "wait\n"])


async def _info(port: int) -> dict[str, str]:
    """Empty if the node does not answer yet."""
    with suppress(OSError):
        async with asyncio.timeout(3), connect(port) as connection:
            return await connection.info()
    return {}


def _free_ports() -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in NODES]
