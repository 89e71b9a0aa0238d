"""What the keys should hold after a series of commands, and what they do hold."""

from dataclasses import dataclass, field
from typing import Any

from .resp import Command, Connection, Failure

WRITERS = 8
# The last writer has a database to itself, so that it can flush it.
DATABASES = [0] * (WRITERS - 1) + [1]
# A hash that all other writers contend for. Each sets its own field, which the model takes for one of its strings.
SHARED = "shared"
SET_ALL = "for _, key in ipairs(KEYS) do redis.call('SET', key, ARGV[1]) end"
# By type, the command that reads a whole value. The key goes after its name.
READS = {
    "string": ("GET",),
    "hash": ("HGETALL",),
    "set": ("SMEMBERS",),
    "zset": ("ZRANGE", "0", "-1", "WITHSCORES"),
    "list": ("LRANGE", "0", "-1"),
    "stream": ("XRANGE", "-", "+"),
}


@dataclass
class Value:
    kind: str
    text: str = ""
    # Of a hash, a set or a sorted set.
    members: dict[str, str] = field(default_factory=dict)
    # Of a list or a stream.
    elements: list[str] = field(default_factory=list)
    expires_at_ms: int = -1

    def __str__(self) -> str:
        if self.kind == "string":
            held = f"{self.text[:24]!r} of {len(self.text)} bytes"
        else:
            held = f"of {len(self.members) + len(self.elements)}"
        return f"{self.kind} {held}" + (f" until {self.expires_at_ms}" if self.expires_at_ms >= 0 else "")


# The keys of one writer. Their names start with its number and a colon.
State = dict[str, Value]


def apply(state: State, command: Command) -> None:
    match command:
        case ("SET" | "MSET", *pairs):
            state.update({key: Value("string", text) for key, text in _paired(pairs).items()})
        case ("EVAL", script, _, *keys, text) if script == SET_ALL:
            state.update({key: Value("string", text) for key in keys})
        case ("APPEND", key, text):
            state.setdefault(key, Value("string")).text += text
        case ("HSET", key, name, text) if key == SHARED:
            state[name] = Value("string", text)
        case ("HSET", key, *pairs):
            state.setdefault(key, Value("hash")).members.update(_paired(pairs))
        case ("SADD", key, *members):
            state.setdefault(key, Value("set")).members.update(dict.fromkeys(members, ""))
        case ("ZADD", key, *pairs):
            state.setdefault(key, Value("zset")).members.update(zip(pairs[1::2], pairs[::2], strict=True))
        case ("RPUSH", key, *elements):
            state.setdefault(key, Value("list")).elements.extend(elements)
        case ("XADD", key, *entry):
            state.setdefault(key, Value("stream")).elements.append(" ".join(entry))
        case ("HDEL" | "SREM" | "ZREM", key, member):
            del state[key].members[member]
        case ("LPOP", key) | ("XDEL", key, _):
            del state[key].elements[0]
        case ("PEXPIREAT", key, moment_ms):
            state[key].expires_at_ms = int(moment_ms)
        case ("RENAME", key, target):
            state[target] = state.pop(key)
        case ("DEL", *keys):
            for key in keys:
                del state[key]
        case ("FLUSHDB",):
            state.clear()
        case _:
            raise AssertionError(f"the model lacks {command[0]}")


async def read_states(connection: Connection) -> list[State]:
    """Every key of the cluster, by writer."""
    states: list[State] = [{} for _ in range(WRITERS)]
    for database in sorted(set(DATABASES)):
        await connection.ask("SELECT", str(database))
        values = await _read_database(connection)
        if (count := await connection.ask("DBSIZE")) != len(values):
            raise Failure(f"database {database} lists {len(values)} keys, but DBSIZE is {count}")
        if shared := values.pop(SHARED, None):
            values.update({name: Value("string", text) for name, text in shared.members.items()})
        owners = {str(writer): states[writer] for writer in range(WRITERS) if DATABASES[writer] == database}
        for key, value in values.items():
            if (owner := owners.get(key.partition(":")[0])) is None:
                raise Failure(f"database {database} has the key {key!r}, which nobody wrote there")
            owner[key] = value
    return states


async def _read_database(connection: Connection) -> dict[str, Value]:
    keys = await connection.ask("KEYS", "*")
    kinds = await connection.ask_all([("TYPE", key) for key in keys])
    if "none" in kinds:
        raise Failure(f"KEYS lists {keys[kinds.index('none')]!r}, which does not exist")
    expiries = await connection.ask_all([("PEXPIRETIME", key) for key in keys])
    reads = [(READS[kind][0], key, *READS[kind][1:]) for key, kind in zip(keys, kinds, strict=True)]
    return dict(zip(keys, map(_value, kinds, expiries, await connection.ask_all(reads)), strict=True))


def _value(kind: str, expires_at_ms: int, reply: Any) -> Value:
    value = Value(kind, expires_at_ms=expires_at_ms)
    match kind:
        case "string":
            value.text = reply
        case "hash" | "zset":
            value.members = _paired(reply)
        case "set":
            value.members = dict.fromkeys(reply, "")
        case "list":
            value.elements = reply
        case "stream":
            value.elements = [" ".join([entry_id, *fields]) for entry_id, fields in reply]
    return value


def _paired(words: list[Any]) -> dict[str, str]:
    return dict(zip(words[::2], words[1::2], strict=True))
