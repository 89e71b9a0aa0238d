"""python-redis-lock, whose waiters block on a list, with contenders on both nodes."""

import sys
from concurrent.futures import ThreadPoolExecutor

from redis import Redis
from redis_lock import Lock, reset_all
from worker_process import limit_time

limit_time()
first, second = (Redis.from_url(url) for url in sys.argv[1:])


def count_under_lock(client):
    for _ in range(25):
        with Lock(client, "counter"):
            client.set("guarded", int(client.get("guarded") or 0) + 1)


with ThreadPoolExecutor() as threads:
    list(threads.map(count_under_lock, [first, second] * 3))
assert second.get("guarded") == b"150"

held = [Lock(first, f"held{number}", expire=100) for number in range(5)]
assert all(lock.acquire() for lock in held)
held[0].extend(200)
assert not Lock(second, "held0").acquire(timeout=1)

# It is a script that finds the locks by KEYS, and wakes their waiters.
with ThreadPoolExecutor() as threads:
    waiter = threads.submit(Lock(second, "held1").acquire, timeout=100)
    reset_all(first)
    assert waiter.result()
assert [lock.locked() for lock in held] == [False, True, False, False, False]
print("passed")
