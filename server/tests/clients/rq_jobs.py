"""RQ. The producer is on the first node, and the worker and its scheduler on the second."""

import sys
import time
from datetime import timedelta

from redis import Redis
from rq import Queue, Retry, Worker, get_current_job
from rq.command import send_stop_job_command
from worker_process import own_url, wait_until, worker


def fail_twice():
    job = get_current_job()
    attempt = job.connection.incr(f"attempts:{job.id}")
    if attempt <= 2:
        raise ValueError("as planned")
    return attempt


def result_of(job):
    """Waits by blocking reads of the job's stream of results, each shorter than redis-py's socket timeout."""
    while (result := job.latest_result(timeout=3)) is None:
        pass
    return result.return_value


def main():
    redis = Redis.from_url(own_url())
    queue = Queue(connection=redis)
    sums = [queue.enqueue("operator.add", number, 1) for number in range(10)]
    assert [result_of(job) for job in sums] == list(range(1, 11))
    assert len(Worker.all(queue=queue)) == 1

    sent_at = time.time()
    delayed = queue.enqueue_in(timedelta(seconds=2), "time.time")
    dependent = queue.enqueue("time.time", depends_on=delayed)
    retried = queue.enqueue("rq_jobs.fail_twice", retry=Retry(max=2, interval=[0, 1]))
    failed = queue.enqueue("operator.truediv", 1, 0)
    # The scheduler rounds times down to whole seconds.
    assert sent_at + 1 <= result_of(delayed) <= result_of(dependent)
    wait_until(lambda: retried.is_finished and failed.is_failed)
    assert retried.return_value(refresh=True) == 3
    assert "ZeroDivisionError" in failed.latest_result().exc_string
    assert queue.failed_job_registry.get_job_ids() == [failed.id]

    # Commands reach a worker by pub/sub.
    endless = queue.enqueue("time.sleep", 150)
    wait_until(lambda: endless.is_started)
    send_stop_job_command(redis, endless.id)
    wait_until(lambda: endless.is_stopped)
    assert queue.count == 0


if __name__ == "__main__":
    with worker("-m", "rq.cli", "worker", "--with-scheduler", "--url", sys.argv[2]):
        main()
    print("passed")
