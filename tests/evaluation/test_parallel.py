"""Tasks give the same results wherever they run, and workers end with their parent."""

import os
import signal
import subprocess
import sys
import threading
from functools import partial

import joblib
import numpy as np
import pytest

from nashgym.evaluation.parallel import run_tasks


def test_tasks_never_share_a_process_with_another_thread():
    def threads():
        return threading.get_ident(), dict(run_tasks([threading.get_ident] * 3, workers=2))

    with joblib.parallel_config(backend="threading"):
        found = [threads(), *joblib.Parallel(n_jobs=2)([joblib.delayed(threads)()])]
    for own, used in found:
        assert used == dict.fromkeys(range(3), own)


def test_workers_may_write_to_large_arrays():
    def fill(array, value):
        array[:] = value
        return array.sum(), os.getpid()

    buffer = np.zeros(400_000)
    results = dict(run_tasks([partial(fill, buffer, value) for value in (1, 2)], workers=2))
    assert [results[index][0] for index in (0, 1)] == [400_000, 800_000]
    assert os.getpid() not in [pid for _, pid in results.values()]


def test_too_many_workers_are_refused():
    with pytest.raises(ValueError, match="workers must be at most"):
        next(run_tasks([int], workers=10**6))


PARENT = """
import os, time
from nashgym.evaluation.parallel import run_tasks
def task():
    print(os.getpid(), flush=True)
    time.sleep(600)
list(run_tasks([task, task], workers=2))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
def test_workers_end_with_a_killed_parent():
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", PARENT], **quiet) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        parent.kill()
        try:
            parent.communicate(timeout=60)  # the pipe closes with the last process that holds it
        except subprocess.TimeoutExpired:
            for worker in workers:
                os.kill(worker, signal.SIGKILL)
            raise
