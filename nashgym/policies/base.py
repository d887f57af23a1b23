"""The interface through which an environment is played, by any kind of policy."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.envs.functions import GameFunction

# What a policy had access to. Tables and files show these words.
LOCAL = "local"  # each link acted on its own information alone
CENTRALISED = "centralised"  # it used the information of several links together
UNCHECKED = "unchecked"  # one object played all the links, and so could have done either


class PolicyAdapter(ABC):
    """Chooses the actions of some links, in each game of a batch.

    Attributes:
        knows: A few words on what it uses to choose.
        access: LOCAL, CENTRALISED or UNCHECKED.
        training: How it was trained, if it was and says so.
        needs_measurements: Whether it reads channels or interference from the environment.
        batched: Whether it can play several episodes at once.
        portable: Whether a copy in another process plays just the same.
        observation, action: The kinds that it needs, if it needs certain ones.
        stream_key: What sets its random streams apart from those of the other seats.
    """

    knows, access, training = "its observation", LOCAL, ""
    needs_measurements = False
    batched = portable = True
    observation: str | GameFunction | None = None
    action: str | None = None
    stream_key: tuple[int, ...] = ()

    def setup(self, env: BatchedEnv, links: Array) -> None:
        """Prepare, once, to play `links` in environments like `env`, or raise `ValueError`."""
        self.links = links

    def meet(self, match: Any) -> None:  # noqa: B027
        """Take note of the `Match` in which it is about to play."""

    def reset(self, env: BatchedEnv) -> None:  # noqa: B027
        """Begin the episodes that `env` has just drawn."""

    @abstractmethod
    def act(self, env: BatchedEnv, observations: Array) -> Array:
        """Actions (games, len(links), size), given every link's observation."""

    def observe(self, rewards: Array) -> None:  # noqa: B027
        """Take note of every link's reward (games, links) for the step just played."""

    def messages(self, env: BatchedEnv) -> Array:
        """(games,): the number of values that its links have sent in this episode."""
        return np.zeros(env.num_games)

    def copy(self) -> Self:
        """An independent adapter of the policy as it is now. Reset it before it plays."""
        return copy.copy(self)
