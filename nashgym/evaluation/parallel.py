"""Running independent tasks in this process, on local cores through joblib, or on Ray."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from nashgym.checks import whole_number
from nashgym.limits import MAX_WORKERS

Result = TypeVar("Result")
Task = Callable[[], Result]

WORTH_STARTING_WORKERS_S = 6.0  # each worker first spends a second or two on imports
PARENT_CHECK_S = 0.5


def run_tasks(
    tasks: Sequence[Task[Result]], workers: int | None = None, address: str | None = None
) -> Generator[tuple[int, Result], None, None]:
    """Yield each task's index and result as it finishes.

    By default tasks run here until the rest look long enough to be worth all the local cores.
    Two tasks never run at once in one process, so they may share objects.
    """
    if workers is not None:
        whole_number("workers", workers, maximum=MAX_WORKERS)
    numbered = list(enumerate(tasks))
    if address is not None:
        yield from _on_ray(numbered, address, workers)
        return
    durations: list[float] = []
    while numbered and (workers == 1 or (workers is None and not _long(durations, len(numbered)))):
        index, task = numbered.pop(0)
        started = time.perf_counter()
        result = task()
        durations.append(time.perf_counter() - started)
        yield index, result
    if numbered:
        yield from _on_joblib(numbered, workers)


def _long(durations: Sequence[float], tasks_left: int) -> bool:
    typical = sum(durations[1:]) / max(len(durations) - 1, 1)  # the first also loads the kernels
    slow_start = len(durations) == 1 and durations[0] > WORTH_STARTING_WORKERS_S
    return tasks_left > 1 and (slow_start or typical * tasks_left > WORTH_STARTING_WORKERS_S)


def _numbered(index: int, task: Task[Result]) -> tuple[int, Result]:
    return index, task()


def _on_joblib(
    numbered: list[tuple[int, Task[Result]]], workers: int | None
) -> Iterator[tuple[int, Result]]:
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import LokyBackend, get_active_backend

    # Inside a joblib job, or by the user's choice, joblib would run the tasks on threads.
    backend, _ = get_active_backend()
    if getattr(backend, "uses_threads", False) or multiprocessing.current_process().daemon:
        yield from (_numbered(index, task) for index, task in numbered)
        return
    watched = {"initializer": when_orphaned, "initargs": (os.getpid(),)}
    pool = Parallel(
        n_jobs=min(workers or effective_n_jobs(-1), len(numbered)),
        return_as="generator_unordered",
        batch_size=1,
        max_nbytes=None,  # or large arrays would arrive as read-only memory maps
        **(watched if isinstance(backend, LokyBackend) else {}),
    )
    yield from pool(delayed(_numbered)(index, task) for index, task in numbered)


def when_orphaned(parent: int, clean_up: Callable[[], object] = lambda: None) -> None:
    """Run in each worker, since a parent that is killed cannot end them itself."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(PARENT_CHECK_S)
        clean_up()
        os._exit(1)

    if os.name == "posix":  # elsewhere, a process keeps the id of its first parent
        threading.Thread(target=watch, daemon=True).start()


def import_ray() -> Any:
    try:
        import ray
    except ImportError:
        raise ImportError('An address needs Ray: run pip install ".[ray]" in a clone.') from None
    return ray


@contextmanager
def connected_ray(address: str) -> Iterator[Any]:
    """The module `ray`. A connection that the user has made is used, and left open."""
    ray = import_ray()
    ours = not ray.is_initialized()
    if ours:
        ray.init(address=address, logging_level="warning")
    try:
        yield ray
    finally:
        if ours:
            ray.shutdown()


def _on_ray(
    numbered: list[tuple[int, Task[Result]]], address: str, workers: int | None
) -> Iterator[tuple[int, Result]]:
    """Uses Ray's own tasks: joblib's Ray back end gives no result until all are done."""
    with connected_ray(address) as ray:
        remote = ray.remote(_numbered)
        running: list[Any] = []
        while numbered or running:
            while numbered and (workers is None or len(running) < workers):
                running.append(remote.remote(*numbered.pop(0)))
            done, running = ray.wait(running)
            yield ray.get(done[0])
