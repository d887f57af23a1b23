"""What a Stable-Baselines3 model's observations passed through in training.

A `VecNormalize` is applied again in play. Anything else that is known to have changed them is
refused, since the model would be scored on inputs that it never saw.
"""

import warnings
from typing import Any

import gymnasium
import numpy as np

from nashgym.checks import Array
from nashgym.policies.copies import loaded_class

WRAPPER_REMEDY = (
    "If it was trained behind a wrapper, such as a frame stack or a rescaling, pass a callable "
    "that does the same and then calls model.predict; give it reset() if it has a memory."
)
_STATISTICS_REMEDY = (
    "Load them too: {0}.load(path, env=VecNormalize.load(statistics, env)). If the observations "
    "were not normalised, pass model.policy."
)
_HARMLESS_WRAPPERS = (gymnasium.wrappers.FlattenObservation, gymnasium.wrappers.DtypeObservation)
_TELLING_POWERS = 4  # so many normalised powers are seldom all above their means


def normaliser_of(model: Any) -> Any:
    """The model's `VecNormalize`, or None if it needs none."""
    found = getattr(model, "get_vec_normalize_env", lambda: None)()
    if not isinstance(model, loaded_class("stable_baselines3.common.base_class", "BaseAlgorithm")):
        return found
    remedy = _STATISTICS_REMEDY.format(type(model).__name__)
    if found is None:
        is_lost = _was_normalised(model)
    else:  # one that has seen nothing was made anew for a loaded model
        is_new = found.norm_obs and getattr(found.obs_rms, "count", 1) < 1
        is_lost = is_new and model._last_original_obs is not None
    if is_lost:
        raise ValueError(
            "The model was trained under VecNormalize, whose statistics its .zip does not hold. "
            + remedy
        )
    buffer = getattr(model, "replay_buffer", None)
    if is_lost is None and buffer is not None and not buffer.size():  # so it was loaded
        warnings.warn(
            "The model's .zip does not show whether it was trained under VecNormalize. If so, its "
            f"score is wrong without those statistics. {remedy}",
            stacklevel=2,
        )
    return found


def _was_normalised(model: Any) -> bool | None:
    """Told from the last observations, which its .zip keeps. None if they leave it open.

    Under `VecNormalize`, `raw` is `shown` before normalisation. Otherwise an on-policy model has no
    `raw`, and that of an off-policy model is the observation of the step before.
    """
    shown, raw = model._last_obs, model._last_original_obs
    if not hasattr(model, "buffer_size"):  # on-policy
        return raw is not None
    if not (isinstance(shown, np.ndarray) and isinstance(raw, np.ndarray)):
        return False
    if np.array_equal(shown, raw) or np.any((shown == raw) & (raw != 0)):
        return False  # normalising changes every entry but a constant zero
    if len(raw) > 2:
        return _is_affine(shown, raw)
    label = getattr(model.observation_space, "nashgym", {})
    powers = _powers(shown, label)
    if np.any(powers < -1e-4):
        return True
    # An episode's first powers are all equal, and so may all be above their means.
    return False if powers.size >= _TELLING_POWERS and np.ptp(_powers(raw, label)) else None


def _is_affine(shown: Array, raw: Array) -> bool:
    """Whether most features of `shown` are, over the rows, those of `raw` shifted and scaled."""
    x, y = (rows - rows.mean(axis=0, dtype=float) for rows in (shown, raw))
    norms = np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0)
    if not norms.any():
        return not (x.any() or y.any())
    return bool(np.median((x * y).sum(axis=0)[norms > 0] / norms[norms > 0]) > 1 - 1e-6)


def _powers(rows: Array, label: dict[str, Any]) -> Array:
    """Each carrier's power feature, or its first antenna's, which no observation makes negative."""
    if "power" not in label.get("features", ()) or label["kind"] == "graph":
        return np.zeros(0)
    by_carrier = rows.reshape(len(rows) * label["players"] * label["carriers"], -1)
    return by_carrier[:, label["features"].index("power") * label["antennas"] ** 2]


def check_wrappers(model: Any) -> None:
    """Refuse a model whose environment, if it is in this process, rewrites its observations."""
    for env in getattr(getattr(getattr(model, "env", None), "unwrapped", None), "envs", ()):
        while isinstance(env, gymnasium.Wrapper):
            if (
                isinstance(env, gymnasium.ObservationWrapper)
                and type(env) not in _HARMLESS_WRAPPERS
            ):
                raise ValueError(
                    f"The model was trained behind a {type(env).__name__}, which nashgym cannot "
                    f"repeat in play. {WRAPPER_REMEDY} If it needs none, pass model.policy."
                )
            env = env.env
