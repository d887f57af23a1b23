"""Who plays which link of an environment. A seat is a policy's adapter, set up for its links."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nashgym.algorithms.validated import is_built_in
from nashgym.checks import Array, whole_number
from nashgym.envs.core import BatchedEnv
from nashgym.envs.streams import Generators
from nashgym.policies.base import CENTRALISED, LOCAL, UNCHECKED, PolicyAdapter
from nashgym.policies.copies import owner_of
from nashgym.policies.factory import is_reference, make_adapter, resolve
from nashgym.policies.lineup import Lineup
from nashgym.policies.trained.checkpoint import NETWORKS
from nashgym.policies.user import playing_copy
from nashgym.spelling import counted


def own_links(links: Sequence[int] | None, opponents: Any, count: int) -> Array | None:
    """The links that `opponents` leave, in ascending order, or None if there are no opponents."""
    if opponents is None:
        if links is not None:
            raise ValueError("links is for mixed play: say who plays the others with opponents.")
        return None
    own = sorted(
        {whole_number("links", link, 0) for link in np.ravel(0 if links is None else links)}
    )
    if not own or own[-1] >= count:
        raise ValueError(f"links must be some of 0 to {count - 1}, got {links!r:.60}.")
    return np.array(own)


def take_seats(
    policy: Any, env: BatchedEnv, links: Array, local: bool = False, as_opponents: bool = False
) -> list[PolicyAdapter]:
    """The seats from which `policy` plays `links`: one, unless it is a `Lineup`."""
    policy = resolve(policy)
    is_lineup = isinstance(policy, Lineup)
    groups = _lineup_groups(policy, links) if is_lineup else [(policy, links.tolist())]
    seats = []
    for member, own in groups:
        if not own:
            make_adapter(member)  # what is no policy is refused even where it has nothing to play
            continue
        # A built-in network that takes any rows keeps them apart itself, and copies cost time.
        keeps_rows_apart = as_opponents and type(member) in NETWORKS.values() and member.batched
        seats.append(seat := make_adapter(member, local and not keeps_rows_apart))
        seat.setup(env, np.array(own))
        # Seats that draw for all links, and keep their own rows, can share a stream. One that
        # draws only for itself takes a key, unless a release has fixed its draws.
        if is_lineup:
            needs_key = not _draws_for_all_links(member)
        else:
            is_users = not isinstance(member, str) and not is_built_in(member)
            needs_key = as_opponents and local and is_users
        seat.stream_key = (own[0],) if needs_key else ()
    return seats


def _draws_for_all_links(policy: Any) -> bool:
    return policy != "random" if isinstance(policy, str) else is_built_in(policy)


def _lineup_groups(lineup: Lineup, links: Array) -> list[tuple[Any, list[int]]]:
    """Each policy with its links. No user's object plays in two groups."""
    if len(lineup.policies) != len(links):
        raise ValueError(
            f"The Lineup must have one policy for each of its {counted(len(links), 'link')}, "
            f"{links.tolist()!r:.60}, got {len(lineup.policies)}."
        )
    groups: list[tuple[Any, list[int]]] = []
    for link, policy in zip(links.tolist(), lineup.policies, strict=True):
        if _draws_for_all_links(policy):
            same = (own for other, own in groups if type(other) is type(policy) and other == policy)
            if own := next(same, None):
                own.append(link)
                continue
        is_taken = any(owner_of(other) is owner_of(policy) for other, _ in groups)
        needs_copy = is_taken and not is_reference(policy)
        groups.append((playing_copy(policy) if needs_copy else policy, [link]))
    return groups


class Match:
    """An environment with its seats. If `own` is empty, the caller of `step` plays `links`.

    Attributes:
        own, opponents, seats: The seats that are scored, the others, and all of them.
        links: The links that the opponents leave.
        knows, training, access: Those of the own seats, taken together.
    """

    def __init__(
        self, env: BatchedEnv, own: Sequence[PolicyAdapter], opponents: Sequence[PolicyAdapter]
    ) -> None:
        self.env, self.own, self.opponents, self.seats = env, own, opponents, [*own, *opponents]
        taken = [link for seat in opponents for link in seat.links]
        self.links = np.setdiff1d(np.arange(env.num_links), taken)
        self._own_index, self._indices = _index(self.links), [_index(s.links) for s in self.seats]
        self.batched = all(seat.batched for seat in self.seats)
        self.portable = all(seat.portable for seat in self.seats)
        for seat in self.seats:
            seat.meet(self)

    @property
    def knows(self) -> str:
        return _distinct(seat.knows for seat in self.own)

    @property
    def training(self) -> str:
        return _distinct(seat.training for seat in self.own)

    @property
    def access(self) -> str:
        return max((seat.access for seat in self.own), key=(LOCAL, UNCHECKED, CENTRALISED).index)

    def reset(self, rngs: Generators | None = None, held_out: bool = False) -> Array:
        """Draw new episodes, and give every link's observation."""
        return self.start(self.env.reset(rngs, held_out))

    def start(self, observations: Array) -> Array:
        """Let the seats begin where the environment stands, with these observations."""
        self.observations = observations
        for seat in self.seats:
            seat.reset(self.env)
        return observations

    def step(self, actions: Array | None = None) -> tuple[Array, Array]:
        """Play a round, with the caller's checked `actions` if it plays any links.

        Returns every link's observation and reward.
        """
        env = self.env
        if actions is None or self.seats:
            given, actions = actions, np.empty(env.action_shape)
            if given is not None:
                actions[:, self._own_index] = given.reshape(env.num_games, len(self.links), -1)
            for seat, index in zip(self.seats, self._indices, strict=True):
                actions[:, index] = seat.act(env, self.observations)
        self.observations, rewards = env.step(actions)
        for seat in self.seats:
            seat.observe(rewards)
        return self.observations, rewards

    def own_part(self, values: Array) -> Array:
        """(games, len(links), ...) of an array over all the links."""
        return values.take(self.links, axis=1) if self.opponents else values

    def outcomes(self) -> dict[str, Array]:
        """What `info` tells the own links, as (games, len(links)) by key."""
        return {key: self.own_part(values) for key, values in self.env.outcomes().items()}

    def messages(self) -> Array:
        """(games,): the number of values that all links have sent in this episode."""
        return np.sum([seat.messages(self.env) for seat in self.seats], axis=0)

    def fork(self, env: BatchedEnv, without: PolicyAdapter | None = None) -> "Match":
        """A match in `env` against copies of these seats, whose caller plays for `without`.

        The copies have all that the policies have learned so far, and playing them changes
        nothing here. `env` may have other games, and more of them. The fork must be started, and
        its seats then take their random streams from the generators of `env`.
        """
        return Match(env, [], [seat.copy() for seat in self.seats if seat is not without])


def _index(links: Array) -> Array | slice:
    """A slice where the links are adjacent, since that is several times as fast."""
    is_range = len(links) and links[-1] - links[0] == len(links) - 1
    return slice(links[0], links[-1] + 1) if is_range else links


def _distinct(texts: Iterable[str]) -> str:
    return " / ".join(dict.fromkeys(filter(None, texts)))
