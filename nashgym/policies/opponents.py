"""The opponents of a learner in an environment."""

import os
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from nashgym.envs.adapter import HasOptions
from nashgym.policies.copies import owner_of
from nashgym.policies.factory import is_reference, resolve
from nashgym.policies.lineup import Lineup, members
from nashgym.policies.match import Match, own_links, take_seats
from nashgym.policies.user import playing_copy

# By the identity of a user's object: the environment in which it plays now.
_in_play: "weakref.WeakValueDictionary[int, HasOpponents]" = weakref.WeakValueDictionary()


class HasOpponents(HasOptions):
    """An environment whose caller plays `links` among `opponents`, or else every link.

    A user's object plays itself, so that it may go on learning. If it already plays in another
    environment, as when Gymnasium makes a vector, this one gets a copy.
    """

    match: Match

    def _seat(self, opponents: Any, links: Sequence[int] | None) -> None:
        core = self.core
        own = own_links(links, opponents, core.num_links)
        if own is None:
            self._opponents, self.match = None, Match(core, [], [])
            return
        policies = [
            policy if _in_play.get(id(owner_of(policy)), self) is self else playing_copy(policy)
            for policy in members(resolve(opponents))
        ]
        seated = Lineup(policies) if isinstance(opponents, Lineup) else policies[0]
        rest = np.setdiff1d(np.arange(core.num_links), own)
        self.match = Match(core, [], take_seats(seated, core, rest, as_opponents=True))
        self._opponents = opponents
        self._release_opponents()
        _in_play.update({id(owner_of(one)): self for one in policies if not is_reference(one)})
        # In a training run, opponents' steps count if they could be learning too.
        are_given = opponents is getattr(core.scenario, "run_opponents", None)
        fixed = [
            are_given or isinstance(one, os.PathLike) or is_reference(one)
            for one in members(opponents)
        ]
        core.learning_links = core.num_links - int(np.broadcast_to(fixed, len(rest)).sum())

    def _release_opponents(self) -> None:
        """Let them play themselves in the next environment."""
        for key in [key for key, env in _in_play.items() if env is self]:
            del _in_play[key]

    @property
    def links(self) -> list[int]:
        return self.match.links.tolist()

    @property
    def opponents(self) -> Any:
        return self._opponents

    @opponents.setter
    def opponents(self, policy: Any) -> None:
        """They take over at once, as for self-play against a newer model."""
        if (policy is None) != (self._opponents is None):
            raise ValueError(
                "Whether there are opponents is fixed when an environment is made: make another."
            )
        if policy is not None:
            earlier = self.match
            self._seat(policy, self.links)
            if self.core.rngs is not None:
                self.match.start(earlier.observations)
