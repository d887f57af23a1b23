"""A checkpoint is a folder with `checkpoint.json` and the safetensors files that it names.

Tensor files are named by their step, and the JSON is replaced only once they are whole. So the
folder holds a complete checkpoint at every moment. Nothing is pickled.
"""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from nashgym.checks import Array
from nashgym.evaluation.documents import plain, read_document
from nashgym.learning.policy import Design, TrainedPolicy
from nashgym.storage import write_atomically

FORMAT, FORMAT_VERSION = "nashgym-checkpoint", 1
DOCUMENT = "checkpoint.json"
TENSOR_FILE = re.compile(r"(weights|trainer)-(\d+)\.safetensors")

Folder = str | os.PathLike[str]


def save_checkpoint(
    folder: Folder,
    policy: TrainedPolicy,
    run: Mapping[str, Any],
    trainer: dict[str, Array] | None = None,
) -> None:
    """`run` says how the policy was trained, with its `steps`; `trainer` is for resuming."""
    folder, files = Path(folder), {}
    for part, arrays in {"weights": policy.weights, "trainer": trainer}.items():
        if arrays is not None:
            content = safetensors.numpy.save(arrays)
            path = write_atomically(folder / f"{part}-{run['steps']}.safetensors", content)
            files[part] = {"name": path.name, "sha256": hashlib.sha256(content).hexdigest()}
    head = {"format": FORMAT, "version": FORMAT_VERSION, "design": asdict(policy.design)}
    document = plain({**head, "files": files, "run": run})
    write_atomically(folder / DOCUMENT, json.dumps(document, indent=1, allow_nan=False) + "\n")
    current = {file["name"] for file in files.values()}
    for path in folder.iterdir():
        if TENSOR_FILE.fullmatch(path.name) and path.name not in current:
            path.unlink(missing_ok=True)


class Checkpoint:
    """A folder's latest checkpoint."""

    def __init__(self, folder: Folder) -> None:
        path = Path(folder)
        if path.is_file() and (path.name == DOCUMENT or TENSOR_FILE.fullmatch(path.name)):
            path = path.parent
        if not (path / DOCUMENT).is_file():
            problem = f"has no {DOCUMENT}" if path.exists() else "does not exist"
            raise ValueError(f"{path} {problem}. Expected a folder that `nashgym train` wrote.")
        self.folder = path
        self.document = read_document(path / DOCUMENT, FORMAT, FORMAT_VERSION)

    def damaged(self, reason: object) -> ValueError:
        return ValueError(f"The checkpoint in {self.folder} is damaged: {reason}.")

    def entry(self, *keys: str, kind: type = dict) -> Any:
        value: Any = self.document
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else None
        if type(value) is not kind:
            raise self.damaged(f"{'.'.join(keys)} must be a {kind.__name__}, got {value!r:.40}")
        return value

    def arrays(self, part: str) -> dict[str, Array]:
        name, digest = (self.entry("files", part, key, kind=str) for key in ("name", "sha256"))
        if not TENSOR_FILE.fullmatch(name) or not (self.folder / name).is_file():
            raise self.damaged(f"its file {name!r:.60} is missing")
        content = (self.folder / name).read_bytes()
        if hashlib.sha256(content).hexdigest() != digest:
            raise self.damaged(f"{name} was cut short or changed, as its checksum differs")
        try:
            arrays = safetensors.numpy.load(content)
        except (safetensors.SafetensorError, KeyError) as error:
            raise self.damaged(f"{name} cannot be read as safetensors ({error})") from None
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise self.damaged(f"{name} holds numbers that are not finite")
        return arrays

    def policy(self) -> TrainedPolicy:
        given, weights = self.entry("design"), self.arrays("weights")
        try:
            design = Design(**given)
        except (TypeError, ValueError) as error:
            raise self.damaged(f"in its design, {str(error).rstrip('.')}") from None
        if design.depth > len(weights):
            raise self.damaged(f"it has too few weights for a depth of {design.depth}")
        expected = {name: (design.learners, *shape) for name, shape in design.shapes().items()}
        found = {name: array.shape for name, array in weights.items()}
        for name in sorted({*expected, *found}):
            if expected.get(name) != found.get(name):
                shapes = f"expected shape {expected.get(name)}, got {found.get(name)}"
                raise self.damaged(f"the weights do not match its design: for {name}, {shapes}")
        return TrainedPolicy(design, weights)


def load_policy(folder: Folder) -> TrainedPolicy:
    """The policy that `nashgym train` saved in `folder`. It needs no torch, and can be pickled.

    It is a callable from observations (links, features) to actions (links, size). A shared
    carrier network runs at any number of links and carriers.
    """
    checkpoint = Checkpoint(folder)
    try:
        return checkpoint.policy()
    except (ValueError, FileNotFoundError):
        return Checkpoint(folder).policy()  # a run in progress may just have replaced the files
