"""Dramatiq, whose broker is one script that builds its keys' names. The worker is on the second node."""

import time
from contextlib import suppress

import dramatiq
from dramatiq.brokers.redis import RedisBroker
from dramatiq.results import Results, ResultTimeout
from dramatiq.results.backends import RedisBackend
from worker_process import own_url, worker

broker = RedisBroker(url=own_url())
broker.add_middleware(Results(backend=RedisBackend(url=own_url()), store_results=True))
dramatiq.set_broker(broker)


@dramatiq.actor
def add(left, right):
    return left + right


@dramatiq.actor
def now():
    return time.time()


@dramatiq.actor(min_backoff=100, max_backoff=200)
def fail_twice():
    attempt = broker.client.incr("attempts")
    if attempt <= 2:
        raise ValueError("as planned")
    return attempt


def result_of(sent):
    """Waits by blocking pops, each shorter than redis-py's socket timeout."""
    while True:
        with suppress(ResultTimeout):
            return sent.get_result(block=True, timeout=3000)


def main():
    sums = [add.send(number, 1) for number in range(20)]
    assert [result_of(message) for message in sums] == list(range(1, 21))

    sent_at = time.time()
    delayed, retried = now.send_with_options(delay=1000), fail_twice.send()
    piped = (add.message(1, 2) | add.message(3) | add.message(4)).run()
    # Due times are rounded down to milliseconds.
    assert result_of(delayed) >= sent_at + 0.999
    assert result_of(retried) == 3
    assert result_of(piped) == 10
    broker.join("default")


if __name__ == "__main__":
    with worker("-m", "dramatiq", "dramatiq_jobs"):
        main()
    print("passed")
