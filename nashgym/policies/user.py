"""A user's policy: its hooks, the observations and actions that it needs, and its copies."""

import copy
import hashlib
import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.envs.functions import GameFunction, name_of
from nashgym.envs.observations import is_central
from nashgym.policies.base import CENTRALISED, LOCAL, UNCHECKED, PolicyAdapter
from nashgym.policies.copies import Snapshot, owner_of
from nashgym.policies.models import PredictingModel, as_callable, as_numbers


@dataclass(frozen=True)
class Spec:
    """What `setup` is told before play. It holds nothing about the channels.

    Attributes:
        links: How many links the policy plays in each episode; 1 if each has its own copy.
        carriers: The number of carriers; 1 in a convex game.
        observation_space, action_space: The Gymnasium spaces of one link.
        max_cycles: The rounds in an episode.
        link: The number of the link that this copy plays, or None if it plays several.
        rng: A NumPy generator of this copy's own. It follows the seed of the episodes.
    """

    links: int
    carriers: int
    observation_space: Any
    action_space: Any
    max_cycles: int
    link: int | None
    rng: np.random.Generator


def _live_copy(value: Any, policy: Any) -> Any:
    """A copy of `value`, which holds `policy`. Its weights follow any training outside play."""
    learns_in_play = hasattr(owner_of(policy), "observe")
    try:
        return Snapshot(value, live_weights=not learns_in_play).copy()
    except Exception as error:  # a user's object may raise anything when pickled
        raise ValueError(f"The policy {name_of(policy)} cannot be copied ({error})") from error


def playing_copy(policy: Any) -> Any:
    """A copy for another seat or game, or with a warning the policy itself."""
    try:
        return _live_copy(policy, policy)
    except ValueError as error:
        warnings.warn(
            f"{error}, so the links and games that it plays share its state.", stacklevel=2
        )
        return policy


class _Instance:
    """One object of the user's. Hooks and attributes are also found behind a bound method."""

    def __init__(self, policy: Any) -> None:
        owner = owner_of(policy)
        if hasattr(owner, "predict") and policy == owner.predict and hasattr(owner, "action_space"):
            policy = owner
        self.policy, self.owner, self.choose = policy, owner, as_callable(policy)
        self.model = self.choose if isinstance(self.choose, PredictingModel) else None
        self.rng, self.last_seed, self.is_set_up = np.random.default_rng(0), b"", False

    def attribute(self, name: str, kind: Any) -> Any:
        values = (getattr(source, name, None) for source in (self.policy, self.owner))
        return next((value for value in values if isinstance(value, kind)), None)

    def observation_function(self) -> GameFunction | None:
        """Its attribute `observation`, if that is a function of (game, x).

        The name may also hold a last observation, an encoder, or a wrapper's method.
        """
        function = self.attribute("observation", Callable)
        with suppress(TypeError, ValueError):  # it is None, or has no signature
            parameters = inspect.signature(function).parameters.values()
            needed = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
            return function if len(needed) == 2 else None
        return None

    def hook(self, name: str) -> Any:
        hooks = (getattr(source, name, None) for source in (self.policy, self.owner))
        # A method that is itself the policy is not called a second time as a hook.
        return next((hook for hook in hooks if callable(hook) and hook != self.policy), None)

    def seed(self, episode_rng: np.random.Generator, link: int) -> None:
        """By a hash of the episode's generator, from which the channels cannot be worked out."""
        seed = hashlib.sha256(repr(episode_rng.bit_generator.state).encode()).digest()
        if seed != self.last_seed:  # a fixed game draws nothing, and its episodes must still differ
            self.last_seed = seed
            self.rng.bit_generator.state = np.random.PCG64([int.from_bytes(seed), link]).state


class UserPolicy(PolicyAdapter):
    """A callable from observations (rows, features) to actions (rows, size), or a model.

    A row is one link in one episode. With `local`, each link plays its own copy, which gets only
    that link's rows and rewards, unless the policy is centralised. An object meets one episode at
    a time, unless it sets `batched = True`. Where several are played at once, each has its copies.
    """

    def __init__(self, policy: Any, local: bool = False) -> None:
        self.original = original = _Instance(policy)
        self.access = LOCAL if local else UNCHECKED
        self.portable = original.attribute("batched", bool) is True
        self.batched = self.portable or (original.model is not None and original.model.is_stock)
        self.observation = original.attribute("observation", str)
        self.action = original.attribute("action", str)
        self.training = original.attribute("training", str) or ""
        self.instances: list[list[_Instance]] = []  # by game unless batched, and by group of links

    def setup(self, env: BatchedEnv, links: Array) -> None:
        super().setup(env, links)
        original, model = self.original, self.original.model
        if function := original.observation_function():
            # The environment's own may be this very function, of which the policy holds a copy.
            is_given = callable(env.observation) and name_of(env.observation) == name_of(function)
            self.observation = env.observation if is_given else function
        if model is None:
            view = env.with_interface(
                self.observation or env.observation, self.action or env.action
            )
        else:
            view = model.match_interface(env, len(links), self.observation, self.action)
        if check_environment := original.hook("fit_environment"):
            check_environment(view)
        self.observation, self.action = view.observation, view.action
        self.knows = f"its {name_of(view.observation)} observation"
        is_joint = model is not None and model.is_joint
        if is_joint or original.attribute("centralised", bool):
            self.access = CENTRALISED
            self.knows = f"every link's {name_of(view.observation)} observation"
        elif is_central(view.observation):
            self.access = CENTRALISED

    def _make_instances(self) -> list[_Instance]:
        if self.access == LOCAL:
            try:
                snapshot = Snapshot(self.original.policy)
                return [_Instance(snapshot.copy()) for _ in self.links]
            except Exception as error:  # a user's object may raise anything when pickled
                self.access = CENTRALISED
                warnings.warn(
                    f"The policy {name_of(self.original.policy)} cannot be copied ({error}), so "
                    "one object plays every link, and it counts as centralised.",
                    stacklevel=2,
                )
        return [self.original]

    def _another_game(self) -> list[_Instance]:
        """Copies of the first game's objects."""
        if self.instances[0][0].is_set_up:
            return _live_copy(self.instances[0], self.original.policy)
        return [_Instance(playing_copy(instance.policy)) for instance in self.instances[0]]

    def copy(self) -> Self:
        other = copy.copy(self)
        first = self.instances[0] if self.instances else self._make_instances()
        other.instances = [_live_copy(first, self.original.policy)]
        return other

    def reset(self, env: BatchedEnv) -> None:
        assert self.observation is not None
        assert self.action is not None
        self.view = view = env.with_interface(self.observation, self.action)
        self.last_actions = np.zeros(view.action_shape)
        self.instances = self.instances or [self._make_instances()]
        spans = (
            [slice(n, n + 1) for n in range(env.num_games)]
            if not self.batched
            else [slice(0, None)]
        )
        self.instances += [self._another_game() for _ in spans[len(self.instances) :]]
        groups = np.split(self.links, len(self.instances[0]))
        # Each object, with the games and the links that it plays.
        self.parts = [
            (instance, games, links)
            for instances, games in zip(self.instances, spans, strict=False)
            for instance, links in zip(instances, groups, strict=True)
        ]
        assert env.rngs is not None
        for instance, games, links in self.parts:
            instance.seed(env.rngs[games.start], int(links[0]))
            if not instance.is_set_up and (setup := instance.hook("setup")):
                link = int(links[0]) if len(links) == 1 else None
                spaces = view.observation_space, view.action_space
                setup(
                    Spec(len(links), env.num_carriers, *spaces, env.max_cycles, link, instance.rng)
                )
            instance.is_set_up = True
            if instance.model is not None:
                instance.model.reset()
            if reset := instance.hook("reset"):
                reset()
        self.reward_hooks = [instance.hook("observe") for instance, _, _ in self.parts]

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        view, is_translated = self.view, self.view.action != env.action
        if is_translated and view.observation == "payoff":  # it shows the policy's kind of action
            observations = view.observe(env.context._replace(actions=self.last_actions))
        elif view.observation != env.observation:
            observations = view.observe(env.context)
        chosen = [
            self._checked_actions(instance, observations[games].take(links, axis=1))
            for instance, games, links in self.parts
        ]
        actions = np.concatenate(chosen, axis=1).reshape(env.num_games, len(self.links), -1)
        if not is_translated:
            return actions
        # The environment's kind of action, for the same strategies.
        self.last_actions = np.zeros(view.action_shape)
        self.last_actions[:, self.links] = actions
        x = view.action_map.decode(env.games, self.last_actions, env.profile)
        return env.encode(x)[:, self.links]

    def _checked_actions(self, instance: _Instance, observations: Array) -> Array:
        view, rows = self.view, observations.reshape(-1, observations.shape[-1])
        chosen, shape = as_numbers(instance.choose(rows)), (len(rows), *view.action_space.shape)
        try:
            actions = view.action_map.check(chosen, shape, "The policy's action")
        except ValueError as error:
            if not view.spec.has_covariances:
                raise
            each = view.action_map.size // view.num_carriers
            hint = f"With antennas, an action has {each} numbers a carrier: see spec.action_space."
            raise ValueError(f"{error} {hint}") from None
        return actions.reshape(*observations.shape[:2], -1)

    def observe(self, rewards: Array) -> None:
        for hook, (_, games, links) in zip(self.reward_hooks, self.parts, strict=True):
            if hook:
                hook(rewards[games, links].ravel())
