"""Celery, with its broker and its results in Redis. The producer is on the first node and the worker on the second."""

import time

from celery import Celery, chain, chord
from worker_process import own_url, worker

app = Celery("jobs", broker=own_url(), backend=own_url())


@app.task(name="add")
def add(left, right):
    return left + right


@app.task(name="total")
def total(numbers):
    return sum(numbers)


@app.task(name="now")
def now():
    return time.time()


@app.task(name="fail_twice", bind=True)
def fail_twice(task):
    if task.request.retries < 2:
        raise task.retry(countdown=0.2)
    return task.request.retries


@app.task(name="fail")
def fail():
    raise ValueError("as planned")


def main():
    assert [result.get() for result in [add.delay(number, 1) for number in range(20)]] == list(range(1, 21))

    sent_at = time.time()
    delayed, retried, failed = now.apply_async(countdown=1), fail_twice.delay(), fail.delay()
    assert delayed.get() >= sent_at + 1
    assert retried.get() == 2
    assert isinstance(failed.get(propagate=False), ValueError) and failed.state == "FAILURE"

    assert chain(add.s(1, 2), add.s(3), add.s(4))().get() == 10
    assert chord(add.s(number, number) for number in range(10))(total.s()).get() == 90
    assert add.apply_async((1, 2), priority=9).get() == 3

    # Remote control is a broadcast by pub/sub.
    (reply,) = app.control.ping(timeout=60, limit=1)
    assert list(reply.values()) == [{"ok": "pong"}]


if __name__ == "__main__":
    with worker("-m", "celery", "--app", "celery_jobs", "worker"):
        main()
    print("passed")
