"""A small client of the Redis protocol."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

Command = tuple[str, ...]
REPLY_SECONDS = 60


class Failure(Exception):
    """Ends the test."""


@dataclass(frozen=True)
class Error:
    """An error reply."""

    text: str

    @property
    def is_temporary(self) -> bool:
        """Such a command has changed nothing, and may be sent again."""
        return self.text.startswith(("TRYAGAIN", "CLUSTERDOWN", "LOADING"))


@dataclass(frozen=True)
class Connection:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def send(self, *commands: Command) -> list[Any]:
        """The replies, with errors among them. Raises OSError if the connection is lost or silent."""
        self.writer.write("".join(map(_encode, commands)).encode("latin-1"))
        try:
            async with asyncio.timeout(REPLY_SECONDS):
                return [await self._reply() for _ in commands]
        except asyncio.IncompleteReadError as error:
            raise ConnectionError("the connection was closed") from error

    async def ask(self, *words: str) -> Any:
        """Tries again after a temporary error, and fails on any other."""
        for _ in range(10 * REPLY_SECONDS):
            (reply,) = await self.send(words)
            if not isinstance(reply, Error):
                return reply
            if not reply.is_temporary:
                break
            await asyncio.sleep(0.1)
        raise Failure(f"a node answered {' '.join(words)} with {reply.text}")

    async def ask_all(self, commands: list[Command]) -> list[Any]:
        """Reads, in one pipeline."""
        answered = zip(commands, await self.send(*commands), strict=True)
        return [await self.ask(*command) if isinstance(reply, Error) else reply for command, reply in answered]

    async def info(self) -> dict[str, str]:
        lines = (line.partition(":") for line in (await self.ask("INFO")).splitlines())
        return {name: value for name, _, value in lines}

    async def _reply(self) -> Any:
        line = (await self.reader.readuntil(b"\r\n")).decode("latin-1")
        match line[0], line[1:-2]:
            case "+", text:
                return text
            case "-", text:
                return Error(text)
            case ":", number:
                return int(number)
            case "$" | "*", "-1":
                return None
            case "$", length:
                return (await self.reader.readexactly(int(length) + 2))[:-2].decode("latin-1")
            case "*", length:
                return [await self._reply() for _ in range(int(length))]
        raise Failure(f"a node sent {line[:200]!r}, which is no reply")


@asynccontextmanager
async def connect(port: int, database: int = 0) -> AsyncIterator[Connection]:
    connection = Connection(*await asyncio.open_connection("127.0.0.1", port))
    try:
        if database:
            await connection.ask("SELECT", str(database))
        yield connection
    finally:
        connection.writer.close()


def _encode(command: Command) -> str:
    return f"*{len(command)}\r\n" + "".join(f"${len(word)}\r\n{word}\r\n" for word in command)
