"""Connections that cost little: each reply is known in advance, and is read by one system call."""

import socket
import struct

REPLY_SECONDS = 30


def connect(port: int) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # Python's own timeout would add a poll to each read, and defeat MSG_WAITALL.
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", REPLY_SECONDS, 0))
    return connection


def encode(*parts: str | int) -> bytes:
    """A command, or a reply that is an array."""
    lines = (f":{part}" if isinstance(part, int) else f"${len(part)}\r\n{part}" for part in parts)
    return "".join(f"{line}\r\n" for line in (f"*{len(parts)}", *lines)).encode()


def expect(connection: socket.socket, wanted: bytes) -> None:
    try:
        found = connection.recv(len(wanted), socket.MSG_WAITALL)
    except BlockingIOError:
        found = b""
    if found != wanted:
        raise SystemExit(f"a server sent {found[:200]!r} in place of {wanted[:200]!r}")


def subscribe(connection: socket.socket, channel: str) -> None:
    connection.sendall(encode("SUBSCRIBE", channel))
    expect(connection, encode("subscribe", channel, 1))
