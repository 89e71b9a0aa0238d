"""Huey with priorities, which waits in BZPOPMIN. The producer is on the first node and the consumer on the second."""

import time

from huey import PriorityRedisHuey
from worker_process import own_url, wait_until, worker

huey = PriorityRedisHuey("jobs", url=own_url())


@huey.task()
def take_turn():
    return huey.storage.conn.incr("turns")


@huey.task()
def now():
    return time.time()


@huey.task(retries=2, retry_delay=0.2)
def fail_twice():
    attempt = huey.storage.conn.incr("attempts")
    if attempt <= 2:
        raise ValueError("as planned")
    huey.storage.conn.rpush("succeeded", attempt)


def main():
    ranked = [take_turn(priority=priority) for priority in (1, 3, 2)]
    with worker("-m", "huey.bin.huey_consumer", "huey_jobs.huey"):
        assert [result.get(blocking=True) for result in ranked] == [3, 1, 2]
        assert take_turn().get(blocking=True) == 4

        sent_at = time.time()
        delayed = now.schedule(delay=1)
        fail_twice()
        assert delayed.get(blocking=True) >= sent_at + 1
        wait_until(lambda: huey.storage.conn.lrange("succeeded", 0, -1) == [b"3"])
        assert (huey.pending_count(), huey.scheduled_count()) == (0, 0)
    print("passed")


if __name__ == "__main__":
    # A task's name includes its module's, which must be the same here as in the consumer.
    import huey_jobs

    huey_jobs.main()
