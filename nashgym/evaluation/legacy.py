"""Sweep folders of earlier releases: how their sweep.json is upgraded, and how they are checked.

Version 1 kept no fingerprints and no digest of its table, only the sum rates of a first step.
"""

import csv
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from nashgym.envs.core import BatchedEnv
from nashgym.evaluation.sweep_plan import SweepPlan, policy_label, without_defaults
from nashgym.policies.factory import make_adapter

VERSION_ONE_FIELDS = {"fingerprint": [float]}


def upgraded_sweep(stored: dict[str, Any]) -> dict[str, Any]:
    """A sweep.json with its keys as they are written today. Its "version" stays."""
    stored = {"versions": {}} | stored  # release 0.1.0 did not write them
    if stored["version"] == 1:
        stored["seeds"] = [stored.get("seeds")]
        stored["arguments"] = without_defaults(stored.get("arguments"))
    return stored


def plays_as_version_one(stored: dict[str, Any], plan: SweepPlan) -> bool:
    rates = iter(_first_sum_rates(plan))  # of no fewer policies than were kept
    return all(any(np.isclose(old, new, 1e-5, 0) for new in rates) for old in stored["fingerprint"])


def _first_sum_rates(plan: SweepPlan) -> list[float]:
    """Of one step of equal power, and of each batched policy."""
    batched = [policy for runs in plan.runs.values() for policy in runs if _is_batched(policy)]
    rates = []
    for policy in map(make_adapter, ("uniform", *batched)):
        env = BatchedEnv(plan.variants[0][0], observation=policy.observation)
        observations = env.reset([np.random.default_rng(0)])
        policy.setup(env, np.arange(env.num_links))
        policy.reset(env)
        env.step(policy.act(env, observations))
        rates.append(float(env.rates.sum()))
    return rates


def _is_batched(policy: Any) -> bool:
    return bool(getattr(policy, "batched", False))


def warn_of_unchecked(path: Path, plan: SweepPlan) -> None:
    """Warn of the objects that version 1's sum rates say nothing of."""
    checked = [
        policy_label(name) for name, runs in plan.runs.items() if all(map(_is_batched, runs))
    ]
    if unchecked := [name for name in plan.fingerprints if name not in ("the scenario", *checked)]:
        warnings.warn(
            f"{path} is a sweep of format 1, which kept no record of {unchecked[0]}. "
            "If that has changed since, choose another folder.",
            stacklevel=5,
        )


def warn_of_mixed_points(path: Path) -> None:
    logging.getLogger(__name__).warning(
        "%s was begun by an earlier nashgym, whose reference policies and impairments may "
        "have played otherwise. For points that are alike, choose another folder.",
        path,
    )


def is_version_one_table(content: bytes, plan: SweepPlan) -> bool:
    """Whether a results.csv starts with the columns of this sweep."""
    columns = [*plan.grid, "seed", "policy"]
    header = content[:10_000].decode("utf-8-sig", "replace").splitlines()[:1]
    return next(csv.reader(header), [])[: len(columns)] == columns
