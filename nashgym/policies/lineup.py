"""A policy made of one policy for each link."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from nashgym.algorithms.base import Algorithm
from nashgym.envs.functions import name_of
from nashgym.policies.planner import Planner


class Lineup:
    """A policy that gives each of its links, in ascending order, a policy of its own.

    It goes wherever a policy does. As an entry it plays all the links, or `links`, and as
    `opponents` the rest. Each of its policies gets only its own link's observations and rewards,
    in the kinds that it needs. An object that is listed twice is copied. Links with the same
    built-in algorithm run it together, and so exchange whatever messages it has.

    Args:
        policies: One for each link, of any of the kinds that `evaluate` takes.

    Example:
        >>> lineup = nashgym.Lineup(["pda", "damped", "blind", "blind"])
        >>> list(nashgym.evaluate(lineup, "nash-weak-v0", episodes=4, baselines=[]))
        ['pda + damped + blind + blind']
    """

    def __init__(self, policies: Iterable[Any]) -> None:
        if not isinstance(policies, Iterable) or isinstance(policies, str | Mapping | set):
            raise ValueError(
                f"A Lineup takes a list with one policy for each link, got {policies!r:.60}."
            )
        self.policies = tuple(policies)
        if not self.policies:
            raise ValueError("A Lineup takes a list with one policy for each link, got none.")
        for policy in self.policies:
            if isinstance(policy, Lineup | list | tuple | dict):
                raise ValueError(f"Each link of a Lineup takes one policy, got {policy!r:.60}.")
        self.name = " + ".join(map(label_of, self.policies))

    def __repr__(self) -> str:
        return f"Lineup({self.name})"


def members(policy: Any) -> tuple[Any, ...]:
    """A lineup's policies, or else the policy by itself."""
    return policy.policies if isinstance(policy, Lineup) else (policy,)


def label_of(policy: Any) -> str:
    if isinstance(policy, str | os.PathLike):
        return os.fspath(policy)
    return policy.name if isinstance(policy, Algorithm | Lineup | Planner) else name_of(policy)
