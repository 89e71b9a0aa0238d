"""What the programs that test a job queue share. Each is both the producer and the module that its worker loads."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

LIMIT_SECONDS = 120
STOP_SECONDS = 20


def own_url():
    """The first node's in the producer, and the second's in a worker."""
    return os.environ.get("WORKER_REDIS_URL") or sys.argv[1]


def wait_until(is_done):
    while not is_done():
        time.sleep(0.02)


def limit_time():
    """Raises an exception that no library takes for its own, if the program runs for too long."""
    signal.signal(signal.SIGALRM, lambda *_: sys.exit(f"not done after {LIMIT_SECONDS} s"))
    signal.alarm(LIMIT_SECONDS)


@contextmanager
def worker(*arguments):
    """Runs Python with these arguments, and ends it and its children. Its log is shown only after a failure."""
    limit_time()
    directory = str(Path(__file__).resolve().parent)
    environment = {**os.environ, "WORKER_REDIS_URL": sys.argv[2], "PYTHONPATH": directory}
    with TemporaryFile("a+") as log:
        process = subprocess.Popen(
            [sys.executable, *arguments], env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            yield
            assert process.poll() is None, "the worker has exited"
        except BaseException:
            log.seek(0)
            sys.stderr.write(log.read())
            raise
        finally:
            signal.alarm(0)
            _stop(process)


def _stop(process):
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(STOP_SECONDS)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
