"""Models of other libraries as callables from rows of observations to rows of actions."""

import inspect
import itertools
import re
import sys
import warnings
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from nashgym.checks import Array
from nashgym.envs.actions import ACTIONS
from nashgym.envs.core import BatchedEnv
from nashgym.envs.observations import OBSERVATIONS
from nashgym.envs.spaces import joint_space, other_meaning
from nashgym.policies.copies import loaded_class, owner_of
from nashgym.policies.preprocessing import WRAPPER_REMEDY, check_wrappers, normaliser_of

# An optional argument with such a name carries something that the model had in training.
_TRAINING_INPUT = re.compile(r"(.*_)?(masks?|states?|hidden|memory|hx|h)")


def as_numbers(actions: Any) -> Any:
    if isinstance(actions, loaded_class("torch", "Tensor")):
        return actions.detach().cpu().double().numpy()
    return actions


def as_callable(policy: Any) -> Any:
    """A function from rows of observations to rows of actions, for any form of policy."""
    if hasattr(policy, "predict"):
        return PredictingModel(policy)
    if isinstance(policy, loaded_class("torch.nn", "Module")):
        return TorchModule(policy)
    if not callable(policy):
        raise ValueError(
            "A policy is a reference policy's name, an algorithm, a checkpoint's path, a model "
            f"with predict(), or a callable from observations to actions, got {policy!r:.60}."
        )
    if isinstance(owner := owner_of(policy), loaded_class("torch.nn", "Module")):
        return partial(_in_evaluation_mode, owner, policy)
    return policy


def _in_evaluation_mode(
    module: Any, function: Callable[..., Any], *args: Any, **kwargs: Any
) -> Any:
    """Call `function` with a torch module's dropout off and its batch statistics frozen."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        return function(*args, **kwargs)
    finally:
        for part, training in modes:
            part.training = training


def _supplied_arguments(function: Any, name: str, offered: Collection[str] = ()) -> set[str]:
    """Which of the `offered` keywords it takes. Refuses one that expects anything else."""
    try:
        _, *others = inspect.signature(function).parameters.values()
    except ValueError:  # a traced torch module has no signature
        return set()
    for other in others:
        is_variadic = other.kind in (other.VAR_POSITIONAL, other.VAR_KEYWORD)
        is_expected = other.default is other.empty or _TRAINING_INPUT.fullmatch(other.name)
        if is_expected and not is_variadic and other.name not in offered:
            raise ValueError(
                f"The model's {name}() takes {other.name}, which nashgym cannot supply. Pass a "
                "callable from observations to actions that does; give it reset() if it has a "
                "memory."
            )
    if any(other.kind == other.VAR_KEYWORD for other in others):
        return set(offered)
    return {other.name for other in others}.intersection(offered)


class TorchModule:
    """Runs a module as for inference. It gets a tensor, unless it takes NumPy arrays itself."""

    def __init__(self, module: Any) -> None:
        _supplied_arguments(module.forward, "forward")
        self.module = module
        self.takes_arrays: bool | None = None

    def __call__(self, rows: Array) -> Any:
        actions = _in_evaluation_mode(self.module, self._run, rows)
        if isinstance(actions, tuple | dict):
            raise ValueError(
                f"A torch module must return its actions alone, got a {type(actions).__name__}. "
                "Pass a callable that picks them out; give it reset() if it keeps a state."
            )
        return actions

    def _run(self, rows: Array) -> Any:
        if self.takes_arrays is None:
            return self._first_run(rows)
        return self.module(rows) if self.takes_arrays else self._on_tensor(rows)

    def _first_run(self, rows: Array) -> Any:
        """Try a tensor, and if that fails, undo what the attempt changed and try the array."""
        restore = _saved_state(self.module)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "To copy construct")  # torch.tensor(a tensor)
                actions, self.takes_arrays = self._on_tensor(rows), False
        except Exception as on_tensor:  # what it raises depends on its first operation
            restore()
            try:
                actions, self.takes_arrays = self.module(rows), True
            except Exception:
                raise on_tensor from on_tensor.__cause__
        return actions

    def _on_tensor(self, rows: Array) -> Any:
        torch = sys.modules["torch"]
        tensor = torch.tensor(rows).to(next(self.module.parameters(), torch.empty(0)))
        try:
            return self.module(tensor)
        except RuntimeError as error:
            raise ValueError(
                f"The torch module failed on observations of shape {rows.shape}: {error}"
            ) from error


def _saved_state(module: Any) -> Callable[[], None]:
    """A function that puts back a module's attributes and buffers, each as the same object."""
    attributes = [vars(part) for part in module.modules()]
    values = [*attributes, *module.buffers(), *(v for own in attributes for v in own.values())]
    containers = [(v, v.copy()) for v in values if isinstance(v, dict | list | deque)]
    arrays = [(v, v.copy()) for v in values if isinstance(v, np.ndarray) and v.flags.writeable]
    torch = sys.modules["torch"]
    ready = [v for v in values if torch.is_tensor(v) and not torch.nn.parameter.is_lazy(v)]
    tensors = [(v, v.detach().clone()) for v in ready]

    def restore() -> None:
        for container, content in containers:
            container.clear()
            (container.update if isinstance(container, dict) else container.extend)(content)
        for array, entries in arrays:
            array[...] = entries
        for tensor, content in tensors:
            tensor.data = content

    return restore


class PredictingModel:
    """A model with Stable-Baselines3's `predict`, shown what it was shown in training."""

    def __init__(self, model: Any) -> None:
        self.model, self.is_joint = model, False
        self.state: Any = None
        home = getattr(model.predict, "__module__", "") or ""
        self.is_stock = home.startswith(("stable_baselines3.", "sb3_contrib."))
        offered = ("deterministic", "state", "episode_start")
        self.arguments = _supplied_arguments(model.predict, "predict", offered)
        self.predict = model.predict
        if isinstance(model, loaded_class("torch.nn", "Module")):
            self.predict = partial(_in_evaluation_mode, model, model.predict)
        self.normaliser = normaliser_of(model)

    def match_interface(
        self, env: BatchedEnv, links: int, observation: Any, action: Any
    ) -> BatchedEnv:
        """The view of `env` with the model's spaces. A kind that is None is free to be found.

        Our spaces say what their entries mean, in their attribute `nashgym`. Those of an older
        model do not, so it must have just one reading.
        """
        sees, does = (getattr(self.model, f"{s}_space", None) for s in ("observation", "action"))
        label = {**getattr(does, "nashgym", {}), **getattr(sees, "nashgym", {})}
        trained_on = getattr(sees, "nashgym", {}).get("kind")
        observation = observation or env.chosen["observation"] or (sees is None and env.observation)
        action = action or getattr(does, "nashgym", {}).get("kind") or label.get("action")
        action = action or env.chosen["action"] or (does is None and env.action)
        kinds = (
            [observation] if observation else [k for k in OBSERVATIONS if trained_on in (k, None)]
        )
        # A relative action is never guessed: on one carrier it has the bounds of a normalised one.
        modes = [action] if action else [mode for mode in ACTIONS if mode != "relative"]
        readings = []
        for kind, mode in itertools.product(kinds, modes):
            with suppress(ValueError):  # this game may have no such kind
                view = env.with_interface(kind, mode)
                for copies in dict.fromkeys((1, links)):
                    actions = (
                        view.action_space if copies == 1 else joint_space(view.action_space, links)
                    )
                    if does in (None, actions) and _is_tiled(sees, view.observation_space, copies):
                        readings.append((view, copies))
                        break
        if not readings:
            needs = f" It needs {trained_on!r} observations." if trained_on else ""
            raise ValueError(
                f"The model maps {sees} to {does}, but a link of {env.scenario.name} maps "
                f"{env.observation_space} to {env.action_space}, and no other kind of observation "
                f"or action fits it, for one link or for all {links}.{needs} {WRAPPER_REMEDY}"
            )
        if len(readings) > 1:
            found = " or ".join(repr(view.observation) for view, _ in readings)
            raise ValueError(
                f"The model does not say what it was trained on, and {found} observations would "
                "fit it. Say which, with observation=... or an attribute model.observation."
            )
        view, self.links = readings[0]
        if label and not (trained_on or observation) and view.observation != env.observation:
            # Its action space has a label, so a wrapper has replaced its observation space.
            raise ValueError(
                f"The model has the size of {view.observation!r} observations, but a wrapper hid "
                f"what it was trained on. If it was those, say so with observation=... "
                f"{WRAPPER_REMEDY}"
            )
        self.is_joint = self.links > 1
        _check_meaning(label, trained_on, view)
        check_wrappers(self.model)
        return view

    def reset(self) -> None:
        self.state, self.starting = None, True

    def __call__(self, rows: Array) -> Any:
        shown = rows.reshape(len(rows) // self.links, -1) if self.is_joint else rows
        if self.normaliser is not None:
            shown = self.normaliser.normalize_obs(shown)
        offered = {"deterministic": True, "episode_start": np.full(len(shown), self.starting)}
        keywords = {name: value for name, value in offered.items() if name in self.arguments}
        if self.state is not None:
            if "state" not in self.arguments:
                raise ValueError("predict() returned a state, so it must take one as state=...")
            keywords["state"] = self.state
        result = self.predict(shown, **keywords)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise ValueError(
                "predict() must return (actions, state), as in Stable-Baselines3, got "
                f"{result!r:.60}. Otherwise pass a callable from observations to actions."
            )
        (actions, self.state), self.starting = result, False
        if not self.is_joint:
            return actions
        actions = np.reshape(as_numbers(actions), (len(rows), -1))
        return actions[:, 0] if actions.dtype.kind in "iu" else actions


def _check_meaning(label: dict[str, Any], trained_on: str | None, env: BatchedEnv) -> None:
    """Vectors of one length can mean different things, as 8 carriers and 2 with antennas do."""
    ours = env.observation_space.nashgym
    if reason := other_meaning(label, ours):
        raise ValueError(f"The model does not fit {env.scenario.name}: {reason}.")
    if trained_on not in (None, ours["kind"]):
        warnings.warn(
            f"The model was trained on {trained_on!r} observations, and is given {ours['kind']!r} "
            "ones as you asked.",
            stacklevel=2,
        )


def _is_tiled(space: Any, own: Any, copies: int) -> bool:
    """Whether `space`, if the model declares one, is `copies` of a link's, end to end."""
    if space is None:
        return True
    if getattr(space, "shape", None) != (copies * own.shape[0],):
        return False
    return bool(np.all(getattr(space, "high", own.high[0]) == own.high[0]))
