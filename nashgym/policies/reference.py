"""The reference policies: one round a step, through the same actions as a learner."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nashgym.checks import Array, one_of
from nashgym.envs.core import Core
from nashgym.games.radio import RadioBatch
from nashgym.policies.player import Player, UserPolicy
from nashgym.solvers.algorithm import Algorithm, Run
from nashgym.solvers.merits import InterferenceMerit
from nashgym.solvers.methods import ALGORITHMS, central_messages, options_of, run_method
from nashgym.solvers.solution import ConvergenceWarning


class Uniform(Player):
    knows = "its own limits"

    def act(self, core: Core, observations: Array) -> Array:
        return core.encode(core.games.uniform())[:, self.links]


class Random(Player):
    knows = "nothing"

    def start(self, core: Core, links: Array) -> None:
        super().start(core, links)
        # Spawning leaves the games' own streams, and so their channels, as they were.
        self.rngs = [rng.spawn(1)[0] for rng in core.rngs or ()]

    def act(self, core: Core, observations: Array) -> Array:
        space, shape = core.action_space, (len(self.links), core.action_shape[2])
        draws = np.array([rng.random(shape) for rng in self.rngs])
        return space.low + draws * (space.high - space.low)


class Distributed(Player):
    """An algorithm's round, on what the links measured. All links move at once."""

    def __init__(self, algorithm: type[Algorithm]) -> None:
        self.kind, self.knows = algorithm, algorithm.knows

    def start(self, core: Core, links: Array) -> None:
        super().start(core, links)
        weights = core.scenario.merit_weights
        merit = InterferenceMerit(1.0 if weights is None else weights)
        wishes = {"schedule": "simultaneous", "merit": merit}
        options: dict[str, Any] = {k: v for k, v in wishes.items() if k in options_of(self.kind)}
        self.known_games, self.games = core.seen.games, core.seen.games.warm()
        followers = np.isin(np.arange(core.num_links), links)
        run = Run(self.games, core.profile, core.max_cycles, followers=followers)
        self.algorithm = self.kind(run, **options)

    def act(self, core: Core, observations: Array) -> Array:
        if core.seen.games is not self.known_games:
            self.known_games = self.games = core.seen.games
            self.algorithm.channels_changed(self.games, core.profile)
        x = self.algorithm.round(self.games, core.profile, core.seen.interference)
        return core.encode(x)[:, self.links]

    def messages(self, core: Core) -> Array:
        return self.algorithm.messages * len(self.links) / core.num_links


class Equilibrium(Player):
    """Plays the profile that `solve` finds, anew whenever the channels change."""

    knows = "every channel, exactly"

    def start(self, core: Core, links: Array) -> None:
        super().start(core, links)
        self.solved: RadioBatch | None = None
        self.sent = 0

    def act(self, core: Core, observations: Array) -> Array:
        if core.games is not self.solved:
            self.solved, progress = core.games, run_method(core.games, tol=1e-8)
            if missing := np.count_nonzero(~(progress.gap <= 1e-8)):
                message = f"No equilibrium was found in {missing} games; playing the last try."
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            self.actions = core.encode(progress.x)[:, self.links]
            self.sent += central_messages(core.games, core.profile, core.interference)
        return self.actions

    def messages(self, core: Core) -> Array:
        return np.full(core.num_games, float(self.sent))


REFERENCE: dict[str, Callable[[], Player]] = {
    **{name: partial(Distributed, algorithm) for name, algorithm in ALGORITHMS.items()},
    "equilibrium": Equilibrium,
    "uniform": Uniform,
    "random": Random,
}


def list_policies() -> dict[str, str]:
    """The reference policies' names, each with what it knows."""
    return {name: make().knows for name, make in REFERENCE.items()}


def make_player(policy: Any) -> Player:
    if isinstance(policy, str):
        return REFERENCE[one_of("reference policy", policy, REFERENCE)]()
    return UserPolicy(policy)
