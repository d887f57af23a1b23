"""Each run in a process of its own, on this machine or on Ray.

A `Worker` is a process that makes runs one after another, each in a new child, which it ends
together with all its subprocesses. On Linux the child is a fork, so imports and kernels are loaded
once for each worker. The worker itself runs none of the user's code, so nothing leaks between runs.
"""

import importlib
import logging
import multiprocessing
import os
import queue
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple

from joblib import cpu_count
from joblib.externals.loky.backend import get_context
from joblib.externals.loky.backend.utils import kill_process_tree

from nashgym.evaluation.evaluate import evaluate
from nashgym.evaluation.parallel import connected_ray, when_orphaned
from nashgym.evaluation.training import transfer
from nashgym.evaluation.training.run import BUDGET, CRASH, Run
from nashgym.evaluation.training.train import GRACE_S, Finished, Scored, Training
from nashgym.limits import MAX_WORKERS

POLL_S = 0.1
# Slow to import, and safe to fork after. A worker imports those that its last run used.
_PRELOADED = ("torch", "torch._dynamo", "stable_baselines3")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Order(NamedTuple):
    run: Run
    job: bytes  # from `transfer.pack`
    builtin_scenario: str | None  # whose kernels the worker may load


class NotPortable(NamedTuple):
    """The job could not be loaded in another process."""

    reason: str


Event = Scored | Finished | NotPortable


def supervised(
    orders: Sequence[Order], workers: int | None, address: str | None, gpus: float
) -> Generator[tuple[Run, Event], None, None]:
    """The events of all the runs as they come. Closing this ends the runs in progress."""
    count = min(workers or (cpu_count() if address is None else MAX_WORKERS), len(orders))
    waiting: queue.SimpleQueue[Order] = queue.SimpleQueue()
    events: queue.SimpleQueue[Any] = queue.SimpleQueue()  # and each thread's future, as it ends
    stop = threading.Event()
    for order in orders:
        waiting.put(order)

    def work(ray: Any) -> None:
        threads = max(cpu_count() // count, 1)
        worker = Worker(threads, stop) if ray is None else _Ray(ray, gpus, stop)
        with closing(worker), suppress(queue.Empty):
            while not stop.is_set():
                order = waiting.get_nowait()
                for event in worker.make(order):
                    events.put((order.run, event))

    with ExitStack() as stack:
        ray = None if address is None else stack.enter_context(connected_ray(address))
        pool = stack.enter_context(ThreadPoolExecutor(count))
        stack.callback(stop.set)
        for _ in range(count):
            pool.submit(work, ray).add_done_callback(events.put)
        for _ in range(count):
            while isinstance(item := events.get(), tuple):
                yield item
            item.result()


def _crashed(run: Run, cause: str) -> Finished:
    error = f"Its process ended abruptly ({cause}), as after a crash or for lack of memory."
    return Finished(replace(run, error=error, ended=CRASH))


class Worker:
    """The caller's end of a worker. It starts a new one if that has died."""

    def __init__(self, threads: int, stop: threading.Event) -> None:
        self.variables = {name: os.environ.get(name, str(threads)) for name in _THREAD_VARIABLES}
        self.stop = stop
        self.process: Any = None

    def make(self, order: Order) -> Iterator[Event]:
        if self.process is None:
            context = get_context("loky")  # unlike "spawn", it does not run the caller's script
            self.connection, theirs = context.Pipe()
            self.process = context.Process(target=_serve, args=(theirs,), env=self.variables)
            self.process.start()
            theirs.close()
        try:
            self.connection.send(order)
            while not self.stop.is_set():
                if self.connection.poll(POLL_S):
                    yield (event := self.connection.recv())
                    if not isinstance(event, Scored):
                        return
        except (EOFError, OSError):
            self.close()
            yield _crashed(order.run, "with its supervisor")

    def close(self) -> None:
        if self.process is not None:
            self.connection.close()
            self.process.join()
            self.process = None


class _Ray:
    """Makes each run through a `Worker` on the node that Ray picks."""

    def __init__(self, ray: Any, gpus: float, stop: threading.Event) -> None:
        self.ray, self.stop = ray, stop
        self.remote = ray.remote(num_gpus=gpus, max_retries=0)(_make_on_node)

    def make(self, order: Order) -> Iterator[Event]:
        events = self.remote.remote(order)
        try:
            while not self.stop.is_set():
                if self.ray.wait([events], timeout=POLL_S)[0]:
                    yield (event := self.ray.get(next(events)))
                    if not isinstance(event, Scored):
                        return
            self.ray.cancel(events, force=True)
        except (self.ray.exceptions.RayError, StopIteration) as error:
            yield _crashed(order.run, type(error).__name__)

    def close(self) -> None:
        pass


def _make_on_node(order: Order) -> Iterator[Event]:
    with closing(Worker(1, threading.Event())) as worker:
        yield from worker.make(order)


def _serve(caller: Any) -> None:
    """A worker's life. It ends when the caller closes the connection, or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller gets it too, and decides
    modules: list[str] = []
    with suppress(EOFError, OSError):
        while True:
            order = caller.recv()
            if sys.platform == "linux":
                for name in modules:
                    importlib.import_module(name)
                if order.builtin_scenario:
                    evaluate("damped", order.builtin_scenario, 1, max_cycles=1, baselines=())
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                _supervise(order, folder, caller, modules)
    os._exit(0)  # it has nothing to clean up, and unloading torch is slow


def _supervise(order: Order, folder: str, caller: Any, modules: list[str]) -> None:
    """Pass on one run's events. `modules` is set to the libraries that are worth preloading."""
    context = (
        multiprocessing.get_context("fork") if sys.platform == "linux" else get_context("loky")
    )
    events, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_make, args=(order, folder, theirs, caller))
    child.start()
    with closing(events), closing(theirs):
        try:
            event = None
            while not isinstance(event, Finished | NotPortable):
                if caller in wait([events, caller], POLL_S):
                    raise EOFError
                is_alive = child.is_alive()  # its subprocesses may hold the pipe open
                if events.poll():
                    event, modules[:] = events.recv()
                    caller.send(event)
                elif not is_alive:
                    caller.send(event := _crashed(order.run, f"status {child.exitcode}"))
            child.join(GRACE_S if child.is_alive() else 0)  # for the learner's own cleaning up
        finally:
            _kill(child)


def _kill(child: Any) -> None:
    """End a run's process, and those that it started."""
    if hasattr(os, "killpg"):
        for kill in (os.killpg, os.kill) if child.is_alive() else (os.killpg,):
            with suppress(OSError):
                kill(child.pid, signal.SIGKILL)
    elif child.is_alive():
        kill_process_tree(child)
    child.join()


def _make(order: Order, folder: str, events: Any, caller: Any) -> None:
    """A run's process."""
    caller.close()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(os, "setsid"):
        os.setsid()

    def end() -> None:
        logging.shutdown()
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        if hasattr(os, "killpg"):
            os.killpg(0, signal.SIGKILL)
        os._exit(0)

    def report(event: Event) -> None:
        events.send((event, _worth_preloading() if isinstance(event, Finished) else []))

    def end_alone() -> None:
        shutil.rmtree(folder, ignore_errors=True)
        end()

    when_orphaned(os.getppid(), end_alone)
    try:
        job = transfer.unpack(order.job)
    except (Exception, SystemExit) as error:  # importing the user's module may raise anything
        report(NotPortable(f"{type(error).__name__}: {error}"))
    else:
        training = Training(job, order.run, report)
        training(Path(folder), lambda: training.finish(BUDGET))
    end()


def _worth_preloading() -> list[str]:
    """With a GPU there are none, since an import that touches CUDA would break every fork."""
    torch = sys.modules.get("torch")
    if torch is None or torch.cuda.is_available():
        return []
    return [name for name in _PRELOADED if name in sys.modules]
