"""Checkpoints of earlier releases, which may lack labels, or weights for newer features."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from nashgym.checks import Array
from nashgym.documents import plain
from nashgym.envs.core import BatchedEnv
from nashgym.envs.spaces import BASIC_FEATURES
from nashgym.policies.trained.base import (
    NetworkConfig,
    TrainedPolicy,
    observation_label,
    sb3_training,
)
from nashgym.policies.trained.incremental import FORESIGHT_FEATURES, IncrementalPolicy
from nashgym.scenarios.registry import CLASSIC_NAMES


def assumed_training(run: dict[str, Any]) -> str | None:
    """The `training` label of a checkpoint's "run" that has none. PPO or SAC trained those."""
    return None if "training" in run else sb3_training(run.get("settings"))


def with_all_features(config: NetworkConfig, weights: dict[str, Array]) -> dict[str, Array]:
    """An older incremental network lacks the foresight features, and so gives them no weight."""
    first = weights.get("first.weight")
    if config.network != "incremental" or first is None:
        return weights
    features, width = IncrementalPolicy.shapes(config)["first.weight"]
    if first.shape != (1, features - FORESIGHT_FEATURES, width):
        return weights
    return weights | {"first.weight": np.pad(first, [(0, 0), (0, FORESIGHT_FEATURES), (0, 0)])}


def restore_label(policy: TrainedPolicy) -> None:
    """Set `trained_on` from the scenario in `policy.run`, if that needs no file to be rebuilt."""
    if policy.run is None or policy.reads_any_layout:
        return
    name, keys = policy.run.get("scenario", ""), policy.run.get("scenario_keys")
    if (keys and "data" not in keys) or name in CLASSIC_NAMES:
        with suppress(ValueError):
            policy.trained_on = observation_label(keys or name, policy.observation)
    policy.check_unlabelled = partial(_unknown_meaning, keys, policy.config.outputs)


def _unknown_meaning(keys: Mapping[str, Any] | None, outputs: int, env: BatchedEnv) -> str | None:
    if keys is not None and keys == plain(env.scenario.table):
        return None
    # With one action and the basic features alone, no other game has these sizes.
    if outputs == 1 and env.observation_space.nashgym.get("features") == [*BASIC_FEATURES]:
        return None
    return (
        "its checkpoint does not say what its observations meant, and other games have the same "
        "sizes. Say which, with load_policy(folder, trained_on=scenario)"
    )
