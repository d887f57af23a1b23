"""The folder of a training benchmark: a file for each run, and each run's last policy."""

import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from nashgym.documents import json_text, read_document
from nashgym.evaluation.export import reporting_damage
from nashgym.evaluation.training import legacy
from nashgym.evaluation.training.policy_files import PolicyFiles, from_files
from nashgym.evaluation.training.program import doubt_about
from nashgym.evaluation.training.run import Run
from nashgym.evaluation.training.task import Learner, difference
from nashgym.storage import write_atomically

FORMAT, FORMAT_VERSION = "nashgym-training-run", 2
LONGEST_NAME = 60  # characters of a folder's name


class RunFolder:
    """`setup` is that of the benchmark, which every stored run must share."""

    def __init__(self, path: Path, setup: Mapping[str, Any]) -> None:
        self.path, self.setup = path.absolute(), setup

    def _file(self, run: Run) -> Path:
        return self.path / f"run-{_digest(repr(run.key))}.json"

    def _policy_folder(self, run: Run) -> Path:
        return self.path / "policies" / _safe(run.name) / _safe(run.task) / f"seed-{run.seed}"

    def save(self, run: Run, policy: PolicyFiles | None) -> None:
        """The run's file comes last, so that it never names a policy that is half written."""
        layout, contents = policy or PolicyFiles({}, {})
        for name, content in contents.items():
            write_atomically(self._policy_folder(run) / name, content)
        head = {"format": FORMAT, "version": FORMAT_VERSION}
        origin = {key: self.setup[key] for key in ("steps", "seed")}
        body = {"task": self.setup["tasks"][run.task], "policy": layout, "run": run.to_dict()}
        write_atomically(self._file(run), json_text(head | origin | body))

    def _read(self, key: Run) -> tuple[Run, dict[str, Any]] | None:
        if not os.path.lexists(path := self._file(key)):
            return None
        document = read_document(path, FORMAT, 1, FORMAT_VERSION)
        with reporting_damage(path):
            if document["version"] == 1:
                document = legacy.upgraded_run_file(document)
            if (run := Run.from_dict(document["run"])).key != key.key:
                raise ValueError(f"it holds another run, {run.key}")
            return run, document

    def load(self, planned: Run, learner: Learner) -> tuple[Run | None, str | None]:
        """The stored run, if it finished, and a note. Refuses one that was made otherwise."""
        if not (found := self._read(planned)):
            return None, None
        run, document = found
        with reporting_damage(self._file(planned)):
            other = self._difference(document, run.task)
        try:
            if other:
                raise ValueError(other)
            if document["version"] == 1:
                return run, legacy.doubt_about(run.name, document, learner)
            doubt = doubt_about(run.name, run.program, planned.program)
        except ValueError as error:
            if run.error:  # what failed may be mended and tried again
                return None, None
            raise ValueError(
                f"{self.path} holds a run of {run.name!r} on {run.task} with {error}. Choose "
                "another folder, or another name for the learner."
            ) from None
        if run.error:
            return None, f"{run.name} had a run that failed before, and was made again."
        return run, doubt

    def _difference(self, document: Mapping[str, Any], task: str) -> str | None:
        for key, words in (("steps", "another budget"), ("seed", "another evaluation seed")):
            if document[key] != self.setup[key]:
                return f"{words}, {document[key]:,}"
        return difference(dict(document["task"]), self.setup["tasks"][task])

    def has_file(self, run: Run) -> bool:
        return os.path.isfile(self._file(run))

    def policy(self, run: Run, load: Callable[[Path], Any] | None) -> Any:
        found = self._read(run)
        if found is None or (found[0].curve, found[0].program) != (run.curve, run.program):
            raise ValueError(f"{self.path} no longer holds that run")
        if not isinstance(layout := found[1].get("policy"), dict):
            raise ValueError("it was trained by a release that kept no policies")
        return from_files(layout, self._policy_folder(run), load)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def _safe(name: str) -> str:
    """A folder's name that no other name shares, also where case is ignored."""
    safe = quote(name.lower(), safe="", errors="replace").strip(".")[:LONGEST_NAME]
    return safe if safe == name and safe else f"{safe}-{_digest(name)[:8]}"
