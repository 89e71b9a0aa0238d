"""The clients of one round, and the moment at which the power is cut."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from math import inf
from random import Random

from .check import EVERYSEC_SECONDS, History
from .model import DATABASES
from .resp import Connection, Error, Failure, connect
from .writes import Chain, Write

READERS_A_NODE = 2
# Readers take most of the guest's CPU, so they pause this long between reads until the cut is near.
READ_PAUSE_SECONDS = 0.2
NEAR_SECONDS = 0.7
# The mean time between saves. Many rounds should have none, so that the logs of several boots add up.
SAVE_SECONDS = 12

UNDER_LOAD = "under load"
AFTER_READ = "right after a read"
AFTER_BGSAVE = "just after BGSAVE"
IDLE = "when idle"
MOMENTS = {UNDER_LOAD: 4, AFTER_READ: 3, AFTER_BGSAVE: 2, IDLE: 1}

Client = Coroutine[None, None, None]


class Load:
    def __init__(self, ports: list[int], chains: list[Chain], random: Random) -> None:
        self._ports = ports
        self._chains = chains
        self._random = random
        self._is_stopping = False
        self._has_read = asyncio.Event()
        self._saved_at = -inf
        self._cut_at = inf
        self.saves = 0
        self.errors = 0

    async def run(self, seconds: float, moment: str, cut_power: Callable[[], None]) -> History:
        async with AsyncExitStack() as stack:
            # One at a time, since QEMU listens with a backlog of one, and a connection beyond it waits for seconds.
            async def opened(port: int, database: int) -> Connection:
                connection = await stack.enter_async_context(connect(port, database))
                await connection.ask("PING")
                return connection

            writers = [[await opened(port, DATABASES[each.writer]) for port in self._ports] for each in self._chains]
            ports = self._ports * READERS_A_NODE
            readers = [{database: await opened(port, database) for database in set(DATABASES)} for port in ports]
            clients = [self._write(chain, nodes) for chain, nodes in zip(self._chains, writers, strict=True)]
            clients += [self._read(nodes, Random(self._random.random()), seconds) for nodes in readers]
            clients += [self._save(Random(self._random.random()), seconds)]
            await self._run_clients(clients, seconds, moment, cut_power)
        return History(self._chains, self._saved_at, self._cut_at)

    async def _run_clients(self, clients: list[Client], seconds: float, moment: str, cut: Callable[[], None]) -> None:
        tasks = [asyncio.create_task(self._until_cut(client)) for client in clients]
        try:
            done, _ = await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_EXCEPTION)
            for task in done:
                task.result()
            await self._await_moment(moment)
            self._cut_at, self._is_stopping = time.monotonic(), True
            cut()
            # Replies that are already on their way count too.
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _await_moment(self, moment: str) -> None:
        if moment == AFTER_READ:
            self._has_read.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_read.wait(), 2)
        elif moment == AFTER_BGSAVE:
            async with connect(self._random.choice(self._ports)) as connection:
                await self._request_save(connection, "BGSAVE")
            await asyncio.sleep(self._random.random() ** 2)
        elif moment == IDLE:
            # The last writes must reach the disk though none follows them.
            self._is_stopping = True
            await asyncio.sleep(EVERYSEC_SECONDS + 0.5)

    async def _until_cut(self, client: Client) -> None:
        try:
            await client
        except OSError as error:
            if self._cut_at == inf:
                raise Failure(f"a client lost its node before the cut: {error!r}") from error

    async def _write(self, chain: Chain, nodes: list[Connection]) -> None:
        """Each write goes to the next node."""
        while not self._is_stopping:
            write = chain.extend()
            if not await self._commit(nodes[(chain.writer + len(chain.writes)) % len(nodes)], write):
                return

    async def _commit(self, node: Connection, write: Write) -> bool:
        """Whether it was acknowledged. If not, the chain must end with it."""
        commands = write.commands if len(write.commands) == 1 else [("MULTI",), *write.commands, ("EXEC",)]
        while not self._is_stopping:
            write.sent_at = time.monotonic()
            replies = await node.send(*commands)
            error = next((reply for reply in replies if isinstance(reply, Error)), None)
            if not error:
                if len(commands) > 1 and (not replies[-1] or any(isinstance(each, Error) for each in replies[-1])):
                    raise Failure(f"a node answered [{write}] with {replies[-1]}")
                write.acknowledged_at = time.monotonic()
                return True
            self.errors += 1
            if error.text.startswith("INDOUBT"):
                break
            if not error.is_temporary:
                raise Failure(f"a node answered [{write}] with {error.text}")
            await asyncio.sleep(0.05)
        return False

    async def _read(self, nodes: dict[int, Connection], random: Random, seconds: float) -> None:
        """Looks for writes that are in flight, since a node might show one before it is on disk."""
        near_at = time.monotonic() + seconds - NEAR_SECONDS
        while not self._is_stopping:
            chain = random.choice(self._chains)
            if not chain.writes or not (write := chain.writes[-1]).probe or write.known_at < inf:
                await asyncio.sleep(0.002)
                continue
            command, wanted = write.probe
            if await nodes[DATABASES[chain.writer]].send(command) == [wanted]:
                write.seen_at = min(write.seen_at, time.monotonic())
                self._has_read.set()
            await asyncio.sleep(min(READ_PAUSE_SECONDS, near_at - time.monotonic()))

    async def _save(self, random: Random, seconds: float) -> None:
        ends_at = time.monotonic() + seconds
        while time.monotonic() + (pause := random.expovariate(1 / SAVE_SECONDS)) < ends_at:
            await asyncio.sleep(pause)
            async with connect(random.choice(self._ports)) as connection:
                await self._request_save(connection, random.choice(("BGSAVE", "SAVE")))

    async def _request_save(self, connection: Connection, command: str) -> None:
        sent_at = time.monotonic()
        (reply,) = await connection.send((command,))
        if not isinstance(reply, Error):
            self.saves += 1
            if command == "SAVE":
                self._saved_at = sent_at
        elif not reply.is_temporary and "in progress" not in reply.text:
            raise Failure(f"a node answered {command} with {reply.text}")
