"""Saving and loading trained policies, and the baselines that are installed.

A checkpoint is a folder with `checkpoint.json` and the safetensors files that it names. Tensor
files are named by their step, and the JSON is replaced only once they are whole. So the folder
holds a complete checkpoint at every moment. Nothing is pickled.
"""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from nashgym.checks import Array, one_of
from nashgym.documents import plain, read_document
from nashgym.limits import MAX_TENSOR_BYTES
from nashgym.policies.trained import legacy
from nashgym.policies.trained.base import NetworkConfig, Shapes, TrainedPolicy, observation_label
from nashgym.policies.trained.feedforward import FeedforwardPolicy
from nashgym.policies.trained.incremental import IncrementalPolicy
from nashgym.policies.trained.power_control import GraphPolicy, LinkPolicy
from nashgym.policies.trained.rule import RulePolicy
from nashgym.policies.trained.sharing import SharingPolicy
from nashgym.scenarios.registry import ScenarioLike
from nashgym.storage import as_path, read_bytes, write_atomically

NETWORKS: dict[str, type[TrainedPolicy]] = {
    "carrier": FeedforwardPolicy,
    "mlp": FeedforwardPolicy,
    "rule": RulePolicy,
    "graph": GraphPolicy,
    "link": LinkPolicy,
    "sharing": SharingPolicy,
    "incremental": IncrementalPolicy,
}

FORMAT, FORMAT_VERSION = "nashgym-checkpoint", 1
DOCUMENT = "checkpoint.json"
TENSOR_FILE = re.compile(r"(weights|trainer)-(\d+)\.safetensors")
PREFIX = "baseline:"
INSTALLED = Path(__file__).with_name("weights")  # holds NAME/seed-N
# The types of the keys of a document's "run". Any of them may be left out.
_RUN_TYPES: dict[str, Any] = {
    "scenario": str,
    "scenario_keys": dict | None,
    "settings": dict,
    "steps": int,
    "versions": dict,
    "curve": list,
}

Folder = str | os.PathLike[str]


def weight_shapes(config: NetworkConfig) -> Shapes:
    """Those of one learner, if its kind of network can have this configuration."""
    kind = NETWORKS[one_of("network", config.network, NETWORKS)]
    fixed = {"learners": 1, "squashed": False, **kind.fixed_config}
    for name, value in fixed.items() if kind is not FeedforwardPolicy else ():
        if (given := getattr(config, name)) != value:
            raise ValueError(f"The {config.network} network needs {name} {value!r}, got {given!r}.")
    return kind.shapes(config)


def save_checkpoint(
    folder: Folder,
    policy: TrainedPolicy,
    run: Mapping[str, Any],
    trainer: dict[str, Array] | None = None,
) -> None:
    """`run` says how the policy was trained, with its `steps`; `trainer` is for resuming."""
    folder, files = Path(folder), {}
    outdated = {path for path, is_own in tensor_files(folder).items() if is_own}
    for part, arrays in {"weights": policy.weights, "trainer": trainer}.items():
        if arrays is not None:
            ordered = {name: np.asarray(array, order="C") for name, array in arrays.items()}
            content = safetensors.numpy.save(ordered, {"format": FORMAT})
            path = write_atomically(folder / f"{part}-{run['steps']}.safetensors", content)
            files[part] = {"name": path.name, "sha256": hashlib.sha256(content).hexdigest()}
    head = {"format": FORMAT, "version": FORMAT_VERSION, "design": asdict(policy.config)}
    head |= {"trained_on": policy.trained_on}
    document = plain({**head, "files": files, "run": {**run, "training": policy.training}})
    write_atomically(folder / DOCUMENT, json.dumps(document, indent=1, allow_nan=False) + "\n")
    for path in outdated - {folder / file["name"] for file in files.values()}:
        path.unlink(missing_ok=True)


def save_policy(policy: TrainedPolicy, folder: Folder, steps: int | None = None) -> None:
    """Write a checkpoint that `load_policy` opens as this policy, or write nothing and raise."""
    kind, weights = NETWORKS.get(policy.config.network), policy.weights.values()
    if type(policy) is not kind:
        raise ValueError(
            f"A checkpoint holds no code, so it cannot keep a {type(policy).__name__}."
        )
    if not all(array.dtype == np.float32 and np.isfinite(array).all() for array in weights):
        raise ValueError("A checkpoint keeps only weights that are finite and float32.")
    steps = policy.trained_steps if steps is None else steps
    save_checkpoint(as_path(folder, "folder"), policy, {**(policy.run or {}), "steps": steps})


def tensor_files(folder: Path) -> dict[Path, bool]:
    """The files that are named like a checkpoint's, and whether nashgym wrote each.

    It wrote those that the checkpoint names, and those with its metadata, which a save that was
    interrupted may leave.
    """
    found = {path: False for path in sorted(folder.glob("*")) if TENSOR_FILE.fullmatch(path.name)}
    for path in filter(Path.is_file, found):
        with suppress(OSError, SafetensorError), safe_open(path, "numpy") as file:
            found[path] = file.metadata() == {"format": FORMAT}
    with suppress(ValueError):
        entry = Checkpoint(folder).entry
        named = [entry("files", part, "name", kind=str) for part in entry("files")]
        found |= {path: True for path in found if path.name in named}
    return found


class Checkpoint:
    """A folder's latest checkpoint."""

    def __init__(self, folder: Folder) -> None:
        path = as_path(folder, "A checkpoint's folder")
        if os.path.isfile(path) and (path.name == DOCUMENT or TENSOR_FILE.fullmatch(path.name)):
            path = path.parent
        if not os.path.isfile(path / DOCUMENT):
            problem = f"has no {DOCUMENT}" if os.path.exists(path) else "does not exist"
            raise ValueError(f"{path} {problem}. Expected a folder that `nashgym train` wrote.")
        self.folder = path
        self.document = read_document(path / DOCUMENT, FORMAT, FORMAT_VERSION)

    def damaged(self, reason: object) -> ValueError:
        return ValueError(f"The checkpoint in {self.folder} is damaged: {reason}.")

    def entry(self, *keys: str, kind: type = dict) -> Any:
        """The document's value under these nested keys, which must have this type."""
        value: Any = self.document
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else None
        if type(value) is not kind:
            raise self.damaged(f"{'.'.join(keys)} must be a {kind.__name__}, got {value!r:.40}")
        return value

    def arrays(self, part: str) -> dict[str, Array]:
        """The checked content of the "weights" file or the "trainer" file."""
        name, digest = (self.entry("files", part, key, kind=str) for key in ("name", "sha256"))
        if not TENSOR_FILE.fullmatch(name) or not os.path.isfile(self.folder / name):
            raise self.damaged(f"its file {name!r:.60} is missing")
        try:
            content = read_bytes(self.folder / name, MAX_TENSOR_BYTES)
        except ValueError as error:
            raise self.damaged(f"its checksum cannot be taken ({error})") from None
        if hashlib.sha256(content).hexdigest() != digest:
            raise self.damaged(f"{name} was cut short or changed, as its checksum differs")
        try:
            arrays = safetensors.numpy.load(content)
        except (SafetensorError, KeyError, TypeError) as error:
            raise self.damaged(f"{name} cannot be read as safetensors ({error})") from None
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise self.damaged(f"{name} holds numbers that are not finite")
        return arrays

    def policy(self) -> TrainedPolicy:
        given, weights = self.entry("design"), self.arrays("weights")
        try:
            config = NetworkConfig(**given)
            expected = {name: (config.learners, *s) for name, s in weight_shapes(config).items()}
        except (TypeError, ValueError) as error:
            raise self.damaged(f"in its design, {str(error).rstrip('.')}") from None
        weights = legacy.with_all_features(config, weights)
        found = {name: array.shape for name, array in weights.items()}
        for name in sorted({*expected, *found}):
            if expected.get(name) != found.get(name):
                shapes = f"expected shape {expected.get(name)}, got {found.get(name)}"
                raise self.damaged(f"the weights do not match its design: for {name}, {shapes}")
        if any(array.dtype != np.float32 for array in weights.values()):
            raise self.damaged("its weights are not all float32")
        run, label = self.entry("run"), self.document.get("trained_on")
        for key, kind in _RUN_TYPES.items():
            if key in run and not isinstance(run[key], kind):
                raise self.damaged(f"run.{key} has the wrong type, in {run[key]!r:.40}")
        if label is not None and self.entry("trained_on", "kind", kind=str) != config.observation:
            raise self.damaged("trained_on names another observation than its design")
        training = legacy.assumed_training(run) or self.entry("run", "training", kind=str)
        policy = NETWORKS[config.network](config, weights, training)
        policy.trained_on, policy.trained_steps = label, run.get("steps", 0)
        policy.run = {key: run[key] for key in ("scenario", "scenario_keys") if key in run} or None
        return policy


def installed() -> dict[str, list[Path]]:
    """Each baseline's name, with the folder of each of its training seeds."""
    folders: dict[str, list[Path]] = {}
    for document in sorted(INSTALLED.glob(f"*/seed-*/{DOCUMENT}")):
        folders.setdefault(PREFIX + document.parents[1].name, []).append(document.parent)
    return folders


def load_policy(folder: Folder, trained_on: ScenarioLike | None = None) -> TrainedPolicy:
    """A trained policy. It runs in NumPy without torch, and can be pickled.

    Args:
        folder: A folder that `train` wrote, or "baseline:NAME" for weights that are installed
            with nashgym. "baseline:NAME/seed-1" is another training seed of the same baseline.
            `list_baselines` has the names.
        trained_on: The scenario that it was trained on. Only a checkpoint that does not record
            what its observations meant needs this, and `evaluate` then asks for it.

    Returns:
        A callable from observations (links, features) to actions (links, size). Its `observation`
        is the kind that it needs, and its `training` says how it was trained.

    Example:
        >>> load_policy("baseline:siso-small-mlp").training
        'model-free'
    """
    if isinstance(folder, str) and folder.startswith(PREFIX):
        baselines, (name, slash, seed) = installed(), folder.partition("/")
        seeds = {path.name: path for path in baselines[one_of("baseline", name, baselines)]}
        folder = seeds[one_of(f"seed of {name}", seed, seeds) if slash else min(seeds)]
    checkpoint = Checkpoint(folder)
    try:
        policy = checkpoint.policy()
    except ValueError:
        policy = Checkpoint(folder).policy()  # a run in progress may just have replaced the files
    if trained_on is not None:
        label = observation_label(trained_on, policy.observation)
        if policy.trained_on not in (None, label):
            raise ValueError(f"{folder} records other observations than those of trained_on.")
        policy.trained_on = label
    elif policy.trained_on is None:
        legacy.restore_label(policy)
    return policy


def list_baselines() -> dict[str, dict[str, Any]]:
    """The trained policies that are installed with nashgym.

    Returns:
        For each name that `load_policy` takes, a dict with the `observation` that the policy
        sees, its `network`, `algorithm` and `reward`, how it was trained (`training`), on which
        `scenarios`, for how many `steps`, and the number of training `seeds`.

    Example:
        >>> list_baselines()["baseline:siso-small"]["scenarios"]
        ['siso-small-v0']
    """
    baselines = {}
    for name, folders in installed().items():
        checkpoint = Checkpoint(folders[0])
        network, run = checkpoint.entry("design"), checkpoint.entry("run")
        baselines[name] = {
            **{key: network[key] for key in ("observation", "network")},
            **{key: run["settings"][key] for key in ("algorithm", "reward")},
            "training": run["training"],
            "scenarios": [*dict.fromkeys([run["scenario"], *run["settings"].get("also", ())])],
            "steps": run["steps"],
            "seeds": len(folders),
        }
    return baselines
