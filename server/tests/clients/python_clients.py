"""redis-py and Django's cache, against the two nodes whose URLs are given."""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis
from django.conf import settings
from django.core.cache import cache

urls = sys.argv[1:]
first, second = (redis.Redis.from_url(url) for url in urls)

assert first.set("session", b"\xff\0", ex=100)
assert (second.get("session"), second.get("absent")) == (b"\xff\0", None)
limiter = first.pipeline()
limiter.incr("rate")
limiter.expire("rate", 100, nx=True)
assert limiter.execute() == [1, True]
assert sorted(second.scan_iter()) == [b"rate", b"session"]
assert first.info()["db0"]["expires"] == 2
assert first.client_info()["db"] == 0
assert first.command()["get"]["arity"] == 2


def count_under_lock(client):
    for _ in range(10):
        with client.lock("lock", timeout=60, sleep=0.001) as lock:
            client.set("guarded", int(client.get("guarded") or 0) + 1)
            assert lock.extend(1) and lock.reacquire() and lock.owned()


def count_by_watch(client):
    def step(pipe):
        count = int(pipe.get("watched") or 0)
        pipe.multi()
        pipe.set("watched", count + 1)

    for _ in range(10):
        client.transaction(step, "watched")


for count in count_under_lock, count_by_watch:
    with ThreadPoolExecutor() as threads:
        list(threads.map(count, [first, second] * 2))
assert second.mget("guarded", "watched", "lock") == [b"40", b"40", None]

backend = "django.core.cache.backends.redis.RedisCache"
settings.configure(CACHES={"default": {"BACKEND": backend, "LOCATION": [f"{url}/1" for url in urls]}})
cache.set_many({"user": {"name": "é"}, "visits": 1}, 100)
assert cache.incr("visits") == 2
assert not cache.add("user", None) and cache.touch("user", None)
assert cache.get_many(["user", "visits", "absent"]) == {"user": {"name": "é"}, "visits": 2}
assert cache.get_or_set("page", "text") == "text" and cache.delete("page")
cache.clear()
assert not cache.has_key("user") and first.exists("session")
print("passed")
