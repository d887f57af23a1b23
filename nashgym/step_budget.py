"""What the environments of one training run share: its budget, its labels and its random streams.

An agent step is one link acting once. The counts live in a small memory-mapped file with a row for
each process, so environments in subprocesses draw on the same budget without waiting for a lock.
An environment looks its budget up at every reset and step, so it does not matter when it was made.
"""

import hashlib
import json
import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from nashgym.checks import Array
from nashgym.storage import write_atomically

# What a learner may have used beyond each link's own observations and payoffs.
COUNTERFACTUAL, GLOBAL_VIEW, GAME_MODEL, MILDER_IMPAIRMENTS = (
    "a counterfactual reward",
    "a global view",
    "the game itself",
    "less noise or delay than the task has",
)
MAX_PROCESSES = 2**14
SHORTEST_SYSTEM_ENTROPY = 2**96  # NumPy takes 128 random bits when it is given no seed
_VARIABLE = "NASHGYM_STEP_BUDGET"  # tells subprocesses of the run
_RUN_TAG = 0x72756E73  # begins the entropy of a run's generators
# The file's first row is its head. Each further row belongs to one process.
_ROWS, _EXHAUSTED, _ENDED, _UNCOUNTED = range(4)
_STEPS, _HELD_OUT_STEPS, _UNSEEDED = range(3)


class BudgetExhausted(SystemExit):
    """Ends a learner. `except Exception` does not catch it, and a subprocess ends quietly on it."""


class StepBudget:
    """Allows `limit` agent steps. Copies, also in other processes, share the files in `folder`.

    Attributes:
        key: Sets the run's random streams apart from those of other runs.
        impairments: The fields of the task's `Impairments`.
    """

    def __init__(self, folder: str, limit: int, key: int, impairments: Mapping[str, float]) -> None:
        self.folder, self.limit, self.key, self.impairments = folder, limit, key, impairments
        self._pid, self._lock = 0, threading.Lock()
        self._noted: set[str] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return StepBudget, (self.folder, self.limit, self.key, self.impairments)

    @classmethod
    def create(
        cls, folder: Path, limit: int, key: int = 0, impairments: Mapping[str, float] | None = None
    ) -> "StepBudget":
        table = np.zeros((MAX_PROCESSES + 1, 4), np.int64)
        write_atomically(folder / "steps", table.tobytes())
        return cls(str(folder), limit, key, dict(impairments or {}))

    def _head(self) -> Array:
        """The file's head. The first call in a process also takes a row for it."""
        if self._pid != os.getpid():
            from filelock import FileLock

            path = Path(self.folder, "steps")
            table = np.asarray(np.memmap(path, np.int64).reshape(MAX_PROCESSES + 1, -1))
            with FileLock(f"{path}.lock"):
                if table[0, _ROWS] == MAX_PROCESSES:
                    raise ValueError(f"A training run may use {MAX_PROCESSES:,} processes at most.")
                table[0, _ROWS] += 1
                self._number = int(table[0, _ROWS])
            self._table, self._lock, self._pid = table, threading.Lock(), os.getpid()
        return self._table[0]

    def _total(self, column: int) -> int:
        rows = self._head()[_ROWS]
        return int(self._table[1 : rows + 1, column].sum())

    @property
    def is_open(self) -> bool:
        """False once the run has ended, and on another machine."""
        try:
            return not self._head()[_ENDED]
        except FileNotFoundError:
            return False

    def spend(self, steps: int, held_out: bool = False) -> None:
        """Count steps that are about to be taken, or raise if they would exceed the limit."""
        head = self._head()
        row = self._table[self._number]
        with self._lock:
            row[_STEPS] += steps  # before the check, or two processes could both pass it
            if self.spent > self.limit:
                row[_STEPS] -= steps
                head[_EXHAUSTED] = 1
                raise BudgetExhausted(0)
            if held_out:
                row[_HELD_OUT_STEPS] += steps

    def note(self, privilege: str) -> None:
        if privilege not in self._noted:
            text = privilege.encode(errors="backslashreplace")
            write_atomically(Path(self.folder, f"{hashlib.sha256(text).hexdigest()}.txt"), text)
            self._noted.add(privilege)

    def note_impairments(self, used: Any) -> None:
        task = self.impairments
        if task and (
            used.measurement_noise_db < task["measurement_noise_db"]
            or used.measurement_delay < task["measurement_delay"]
            or used.update_probability > task["update_probability"]
        ):
            self.note(MILDER_IMPAIRMENTS)

    def rekey(self, rngs: Iterable[np.random.Generator]) -> None:
        """Move generators, in place, to streams of this run. Equal seeds still give equal games.

        One that had no seed, or comes from another run, takes the next of a numbered series.
        """
        for rng in rngs:
            bits: Any = rng.bit_generator
            entropy: Any = getattr(bits.seed_seq, "entropy", None)
            origin = entropy[:2] if isinstance(entropy, list) else [None]
            if origin == [_RUN_TAG, self.key]:
                continue
            is_unseeded = isinstance(entropy, int) and entropy >= SHORTEST_SYSTEM_ENTROPY
            if is_unseeded or origin[0] == _RUN_TAG:
                self._head()
                with self._lock:
                    self._table[self._number, _UNSEEDED] += 1
                    words = [self._number, int(self._table[self._number, _UNSEEDED])]
            else:
                words = bits.random_raw(2).tolist()
            # Unlike `state`, this also replaces the seed from which `spawn` derives generators.
            bits.__setstate__(type(bits)([_RUN_TAG, self.key, *words]).__getstate__())

    @property
    def spent(self) -> int:
        return self._total(_STEPS)

    @property
    def spent_on_evaluation(self) -> int:
        return self._total(_HELD_OUT_STEPS)

    @property
    def is_exhausted(self) -> bool:
        return bool(self._head()[_EXHAUSTED])

    @property
    def missed_a_thread(self) -> bool:
        """Whether a thread that is older than the run used an environment of another scenario."""
        return bool(self._head()[_UNCOUNTED])

    @property
    def privileges(self) -> list[str]:
        return sorted(path.read_text("utf-8") for path in Path(self.folder).glob("*.txt"))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Be the budget of this process and its subprocesses, and then end.

        Other threads that exist already are the caller's, and not the learner's.
        """
        global _running, _older_threads
        before = _running, _older_threads, os.environ.get(_VARIABLE)
        _running, _older_threads = self, set(threading.enumerate()) - {threading.current_thread()}
        os.environ[_VARIABLE] = json.dumps(self.__reduce__()[1])
        try:
            yield
        finally:
            self._head()[_ENDED] = 1
            _running, _older_threads, variable = before
            os.environ.pop(_VARIABLE, None)
            if variable is not None:
                os.environ[_VARIABLE] = variable


_running: StepBudget | None = None
with suppress(KeyError):
    _running = StepBudget(*json.loads(os.environ[_VARIABLE]))
_older_threads: set[threading.Thread] = set()
_is_metered = ContextVar("is_metered", default=True)


@contextmanager
def unmetered() -> Iterator[None]:
    """What this thread does within costs no steps and earns no label, as for a learning curve."""
    token = _is_metered.set(False)
    try:
        yield
    finally:
        _is_metered.reset(token)


def current_budget(scenario: Any = None) -> StepBudget | None:
    """The budget of the training run in which `scenario` is being used, if there is one."""
    own: StepBudget | None = getattr(scenario, "step_budget", None)
    if (_running is None and own is None) or not _is_metered.get():
        return None
    if _running is not None and _running.is_open:
        if threading.current_thread() not in _older_threads:
            return _running
        if own is None:
            _running._head()[_UNCOUNTED] = 1
    if own is not None and not own.is_open:
        raise ValueError(
            "This environment belongs to a training run that has ended, or that is on another "
            "machine, so its steps cannot be counted."
        )
    return own


def _budget_if_open(scenario: Any) -> StepBudget | None:
    try:
        return current_budget(scenario)
    except ValueError:  # after its run, a scenario may still be looked at
        return None


def note_privilege(privilege: str, scenario: Any = None) -> None:
    """Tell a training run that its learner has used more than a link knows."""
    if budget := _budget_if_open(scenario):
        budget.note(privilege)


def rekey(rngs: Iterable[np.random.Generator], scenario: Any) -> None:
    """In a training run, make these generators draw games that no other run draws."""
    if budget := _budget_if_open(scenario):
        budget.rekey(rngs)
