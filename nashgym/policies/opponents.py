"""The opponents of a learner in an environment."""

import os
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from nashgym.envs.core import BatchedEnv
from nashgym.policies.copies import owner_of
from nashgym.policies.factory import is_reference, resolve
from nashgym.policies.lineup import Lineup, members
from nashgym.policies.match import Match, own_links, take_seats
from nashgym.policies.user import playing_copy

# By the identity of a user's object: the environment in which it plays now.
_in_play: "weakref.WeakValueDictionary[int, Match]" = weakref.WeakValueDictionary()


def learners_match(core: BatchedEnv, opponents: Any, links: Sequence[int] | None) -> Match:
    """The match in which the caller plays `links` among `opponents`, or else every link.

    A user's object plays itself, so that it may go on learning. If it already plays in another
    environment, as when Gymnasium makes a vector, this one gets a copy.
    """
    own = own_links(links, opponents, core.num_links)
    if own is None:
        return Match(core, [], [])
    policies = [
        playing_copy(policy) if id(owner_of(policy)) in _in_play else policy
        for policy in members(resolve(opponents))
    ]
    seated = Lineup(policies) if isinstance(opponents, Lineup) else policies[0]
    rest = np.setdiff1d(np.arange(core.num_links), own)
    match = Match(core, [], take_seats(seated, core, rest, as_opponents=True))
    _in_play.update({id(owner_of(one)): match for one in policies if not is_reference(one)})
    # In a training run, opponents' steps count if they could be learning too.
    are_given = opponents is getattr(core.scenario, "run_opponents", None)
    fixed = [are_given or isinstance(p, os.PathLike) or is_reference(p) for p in members(opponents)]
    core.learning_links = core.num_links - int(np.broadcast_to(fixed, len(rest)).sum())
    return match


def release_opponents(match: Match) -> None:
    """Let its opponents play themselves in the next environment."""
    for key in [key for key, other in _in_play.items() if other is match]:
        del _in_play[key]
