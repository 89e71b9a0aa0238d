"""The writes of one writer, chosen from a seed."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from math import inf
from random import Random

from .model import DATABASES, SET_ALL, SHARED, State, apply
from .resp import Command

STRINGS = 24
KINDS = ("hash", "list", "set", "zset", "stream")
# Enough for pages. Only the first writers have such values, so that the data stay small.
LARGE_MEMBERS = 3000
LARGE_WRITERS = 2
# A value that a commit must move, and two with pages.
LONG_BYTES = (20_000, 200_000, 400_000)
YEAR_2100_MS = 4_102_444_800_000


@dataclass
class Write:
    """One command, or one transaction. Times are of the host's monotonic clock."""

    commands: list[Command]
    # A read, and a reply that it cannot get before this write has taken effect.
    probe: tuple[Command, str | int] | None = None
    sent_at: float = inf
    acknowledged_at: float = inf
    seen_at: float = inf

    @property
    def known_at(self) -> float:
        """When a client first knew that it had taken effect."""
        return min(self.acknowledged_at, self.seen_at)

    @property
    def size_bytes(self) -> int:
        return sum(len(word) for command in self.commands for word in command)

    def __str__(self) -> str:
        return "; ".join(" ".join(word[:24] for word in command[:4]) for command in self.commands)


class Chain:
    """A writer's writes in one round. It sends each only when the one before has been acknowledged."""

    def __init__(self, writer: int, round_number: int, start: State, random: Random, is_bulky: bool) -> None:
        self.writer = writer
        self.start = start
        self.writes: list[Write] = []
        self._round_number = round_number
        self._state = deepcopy(start)
        self._random = random
        self._is_bulky = is_bulky

    def extend(self) -> Write:
        weights: dict[Callable[[], Write], float] = {
            self._set: 30,
            self._set_several: 10,
            self._transaction: 15,
            self._change_collection: 25,
            self._delete: 6,
            self._rename: 2,
            self._expire: 2,
            self._long_string: 200 if self._is_bulky else 2,
        }
        if DATABASES.count(DATABASES[self.writer]) > 1:
            weights[self._set_shared] = 10
        else:
            weights[lambda: Write([("FLUSHDB",)])] = 2
        write = self._random.choices(list(weights), list(weights.values()))[0]()
        for command in write.commands:
            apply(self._state, command)
        self.writes.append(write)
        return write

    @property
    def _mark(self) -> str:
        """No other write of this writer has it."""
        return f"{self._round_number}-{len(self.writes) + 1}"

    def _strings(self, count: int) -> list[str]:
        return [f"{self.writer}:string{number}" for number in self._random.sample(range(STRINGS), count)]

    def _set(self) -> Write:
        (key,) = self._strings(1)
        # Some values fit where the last one was, and some must move.
        text = self._mark.ljust(self._random.choice((16, 16, 16, 300)), ".")
        return Write([("SET", key, text)], (("GET", key), text))

    def _set_several(self) -> Write:
        """Six keys all have the same primary only once in 243 times."""
        keys = self._strings(6)
        mset = ("MSET", *(word for key in keys for word in (key, self._mark)))
        script = ("EVAL", SET_ALL, str(len(keys)), *keys, self._mark)
        return Write([self._random.choice((mset, script))], (("GET", keys[0]), self._mark))

    def _set_shared(self) -> Write:
        name = f"{self.writer}:{SHARED}"
        return Write([("HSET", SHARED, name, self._mark)], (("HGET", SHARED, name), self._mark))

    def _transaction(self) -> Write:
        deleted, *keys = self._strings(4)
        commands: list[Command] = [("SET", key, self._mark) for key in keys]
        commands += self._change_collection().commands
        if deleted in self._state:
            commands.append(("DEL", deleted))
        return Write(commands, (("GET", keys[0]), self._mark))

    def _change_collection(self) -> Write:
        kind = self._random.choice(KINDS)
        is_large = self.writer < LARGE_WRITERS and kind != "stream" and self._random.random() < 0.7
        key = f"{self.writer}:{'large-' * is_large}{kind}"
        value = self._state.get(key)
        if value and len(value.members) + len(value.elements) > 1 and self._random.random() < 0.4:
            if kind == "list":
                return Write([("LPOP", key)])
            if kind == "stream":
                return Write([("XDEL", key, value.elements[0].split()[0])])
            remove = {"hash": "HDEL", "set": "SREM", "zset": "ZREM"}[kind]
            return Write([(remove, key, self._random.choice(sorted(value.members)))])
        count = LARGE_MEMBERS if is_large and not value else self._random.randint(1, 4)
        members = [f"{self._mark}-member-{number}" for number in range(count)]
        if kind == "hash":
            pairs = (word for member in members for word in (member, self._mark))
            return Write([("HSET", key, *pairs)], (("HGET", key, members[0]), self._mark))
        if kind == "zset":
            pairs = (word for member in members for word in (str(self._random.randrange(1000)), member))
            return Write([("ZADD", key, *pairs)])
        if kind == "set":
            return Write([("SADD", key, *members)], (("SISMEMBER", key, members[0]), 1))
        if kind == "list":
            return Write([("RPUSH", key, *members)], (("LINDEX", key, "-1"), members[-1]))
        return Write([("XADD", key, self._mark, "field", members[0])])

    def _long_string(self) -> Write:
        key = f"{self.writer}:long"
        if key in self._state and self._random.random() < 0.2:
            return Write([("APPEND", key, self._mark)])
        return Write([("SET", key, self._random.randbytes(self._random.choice(LONG_BYTES) // 2).hex())])

    def _existing_key(self) -> str | None:
        keys = sorted(self._state.keys() - {f"{self.writer}:{SHARED}"})
        return self._random.choice(keys) if keys else None

    def _delete(self) -> Write:
        key = self._existing_key()
        return Write([("DEL", key)], (("EXISTS", key), 0)) if key else self._set()

    def _rename(self) -> Write:
        key, target = self._existing_key(), f"{self.writer}:renamed"
        return Write([("RENAME", key, target)], (("EXISTS", key), 0)) if key and key != target else self._set()

    def _expire(self) -> Write:
        key, moment_ms = self._existing_key(), YEAR_2100_MS + self._random.randrange(1 << 32)
        return Write([("PEXPIREAT", key, str(moment_ms))], (("PEXPIRETIME", key), moment_ms)) if key else self._set()
