"""Running independent tasks in this process, on local cores through joblib, or on Ray."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from nashgym.checks import whole_number

Result = TypeVar("Result")
Task = Callable[[], Result]

WORTH_STARTING_WORKERS_S = 6.0  # each worker first spends a second or two on imports


def run_tasks(
    tasks: Sequence[Task[Result]], workers: int | None = None, address: str | None = None
) -> Iterator[tuple[int, Result]]:
    """Yield each task's index and result as it finishes.

    By default tasks run here until the rest look long enough to be worth all the local cores.
    """
    if workers is not None:
        whole_number("workers", workers)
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
        from joblib import Parallel, delayed

        pool = Parallel(n_jobs=workers or -1, return_as="generator_unordered", batch_size=1)
        yield from pool(delayed(_numbered)(index, task) for index, task in numbered)


def _long(durations: Sequence[float], tasks_left: int) -> bool:
    typical = sum(durations[1:]) / max(len(durations) - 1, 1)  # the first also loads the kernels
    slow_start = len(durations) == 1 and durations[0] > WORTH_STARTING_WORKERS_S
    return tasks_left > 1 and (slow_start or typical * tasks_left > WORTH_STARTING_WORKERS_S)


def _numbered(index: int, task: Task[Result]) -> tuple[int, Result]:
    return index, task()


def _on_ray(
    numbered: list[tuple[int, Task[Result]]], address: str, workers: int | None
) -> Iterator[tuple[int, Result]]:
    """Uses Ray's own tasks: joblib's Ray back end gives no result until all are done."""
    try:
        import ray
    except ImportError:
        raise ImportError('An address needs Ray: run pip install ".[ray]" in a clone.') from None
    ours = not ray.is_initialized()
    if ours:
        ray.init(address=address, logging_level="warning")
    try:
        remote = ray.remote(_numbered)
        running: list[Any] = []
        while numbered or running:
            while numbered and (workers is None or len(running) < workers):
                running.append(remote.remote(*numbered.pop(0)))
            done, running = ray.wait(running)
            yield ray.get(done[0])
    finally:
        if ours:
            ray.shutdown()
