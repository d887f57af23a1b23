"""How anything that chooses actions is driven."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from nashgym.checks import Array
from nashgym.envs.core import Core


class Player(ABC):
    """Chooses every link's action in each game of a batch.

    Attributes:
        knows: What it uses to choose.
        batched: Whether it can play several episodes at once.
        portable: Whether a copy in another process plays just the same.
        observation: The kind that it needs, if it needs a certain one.
    """

    knows = "its observation"
    batched = portable = True
    observation: str | None = None

    def start(self, core: Core, links: Array) -> None:
        """Begin an episode, in which only the actions of `links` will be played."""
        self.links = links

    @abstractmethod
    def act(self, core: Core, observations: Array) -> Array:
        """Actions (games, len(links), size), given every link's observation."""

    def messages(self, core: Core) -> Array:
        """(games,): the values that its links have sent in this episode."""
        return np.zeros(core.num_games)


class UserPolicy(Player):
    """A callable from observations (links, features) to actions (links, size), or a model with
    Stable-Baselines3's `predict`.

    It meets one episode at a time, as it may have a memory, unless it sets `batched = True` to say
    that it treats each row by itself.
    """

    def __init__(self, policy: Any) -> None:
        if not callable(policy) and not hasattr(policy, "predict"):
            raise ValueError(
                "A policy is a reference policy's name, a model with predict(), or a callable "
                f"from observations to actions, got {policy!r:.60}."
            )
        self.policy = policy
        self.portable = getattr(policy, "batched", False) is True
        self.batched = self.portable or type(policy).__module__.startswith("stable_baselines3.")
        kind = getattr(policy, "observation", None)
        self.observation = kind if isinstance(kind, str) else None
        self._state: Any = None

    def start(self, core: Core, links: Array) -> None:
        super().start(core, links)
        self._state = None
        bind: Callable[[Core], None] | None = getattr(self.policy, "fit_environment", None)
        if bind is not None:
            bind(core)
        if callable(getattr(self.policy, "reset", None)):
            self.policy.reset()

    def act(self, core: Core, observations: Array) -> Array:
        own = observations[:, self.links]
        rows = own.reshape(-1, own.shape[-1])
        actions = self._predict(own) if hasattr(self.policy, "predict") else self.policy(rows)
        shape = (len(rows), *core.action_space.shape)
        return core.action_map.check(actions, shape, "The policy's action").reshape(
            *own.shape[:2], -1
        )

    def _predict(self, own: Array) -> Array:
        # A model trained on the joint environment takes all the links as one observation.
        games, links, _ = own.shape
        space = getattr(self.policy, "observation_space", None)
        joint = getattr(space, "shape", None) == (own[0].size,)
        memory = {} if self._state is None else {"state": self._state}
        actions, self._state = self.policy.predict(
            own.reshape(games if joint else games * links, -1), deterministic=True, **memory
        )
        return np.reshape(actions, (games * links, -1)) if joint else actions


class Mixed(Player):
    """One policy on some links, among links that run another."""

    def __init__(self, own: Player, others: Player, own_links: Array) -> None:
        self.own, self.others, self.own_links = own, others, own_links
        self.knows, self.batched = own.knows, own.batched and others.batched
        self.portable = own.portable and others.portable
        self.observation = own.observation or others.observation

    def start(self, core: Core, links: Array) -> None:
        self.links = self.own_links
        self.own.start(core, self.own_links)
        self.others.start(core, np.setdiff1d(links, self.own_links))

    def act(self, core: Core, observations: Array) -> Array:
        actions = np.empty(core.action_shape)
        for player in (self.own, self.others):
            if len(player.links):
                actions[:, player.links] = player.act(core, observations)
        return actions

    def messages(self, core: Core) -> Array:
        return self.own.messages(core) + self.others.messages(core)
