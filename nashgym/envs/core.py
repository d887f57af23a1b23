"""The one environment, over a batch of games. Every adapter is a view of it."""

import dataclasses
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from nashgym.checks import Array, one_of, whole_number
from nashgym.envs.actions import ACTIONS
from nashgym.envs.observations import OBSERVATIONS, global_state
from nashgym.envs.rewards import REWARDS
from nashgym.games.radio import FEATURE_BOUND, RadioBatch
from nashgym.scenarios.base import Impairments
from nashgym.scenarios.propagation import normals
from nashgym.scenarios.registry import ScenarioLike, get_scenario

DEFAULT_SCENARIO = "siso-small-v0"
_IMPAIRMENTS = [field.name for field in dataclasses.fields(Impairments)]
OPTIONS = ("reward", "observation", "action", "max_cycles", *_IMPAIRMENTS)


class Measurement(NamedTuple):
    """The channels, the profile on air, and the interference that the links found."""

    games: RadioBatch
    x: Array
    interference: Array


def generators(seed: int | Sequence[int | None] | None, count: int) -> list[np.random.Generator]:
    """One for each game. Game n of a batch gets `seed + n`, as in Gymnasium's own vectors."""
    if isinstance(seed, Sequence | np.ndarray) and not isinstance(seed, str):
        seeds = [None if one is None else whole_number("seed", one, 0) for one in seed]
        if len(seeds) != count:
            raise ValueError(f"Expected one seed or a list of {count}, got {len(seeds)} seeds.")
    else:
        first = None if seed is None else whole_number("seed", seed, 0)
        seeds = [None if first is None else first + n for n in range(count)]
    return [np.random.default_rng(one) for one in seeds]


class Core:
    """Games that start and end together. Arrays are (games, links, ...).

    In a step every link transmits and is rewarded; the channels then move on, if they fade, and
    the links measure them under the powers still on air.

    Attributes:
        games: The games that the next actions will meet.
        met, profile, interference, rates: The games that the last actions met, and what happened.
        seen: The links' latest `Measurement`, with its noise and delay.
    """

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        num_games: int = 1,
        *,
        reward: str = "rate",
        observation: str | None = None,
        action: str = "normalised",
        max_cycles: int = 64,
        **impairments: Any,
    ) -> None:
        for option in impairments:
            one_of("option", option, OPTIONS)
        self.scenario = get_scenario(scenario)
        self.impairments = dataclasses.replace(self.scenario.impairments, **impairments)
        self.num_games = whole_number("the number of games", num_games)
        self.max_cycles = whole_number("max_cycles", max_cycles)
        self.reward = one_of("reward", reward, REWARDS)
        kind = self.scenario.observation if observation is None else observation
        self.observation = one_of("observation", kind, OBSERVATIONS)
        self._rewards, self._observe = REWARDS[reward], OBSERVATIONS[kind]
        self._exact = self.impairments == Impairments()

        sample = self.scenario.start([np.random.default_rng(0)]).games
        self.num_links, self.num_carriers = sample.num_players, sample.num_carriers
        self.action_map = ACTIONS[one_of("action", action, ACTIONS)](sample)
        self.action_space = self.action_map.space
        self.action_shape = (self.num_games, self.num_links, *self.action_space.shape)
        x = sample.uniform()
        measured = sample.measure(x)
        local = sample.features(x, measured)
        self.observation_space = _feature_space(self._observe(sample, x, measured, local)[0, 0])
        self.state_space = _feature_space(global_state(sample, local))
        self._observation_shape = (self.num_games, self.num_links, -1)
        self.rngs: Sequence[np.random.Generator] | None = None

    def require_reset(self) -> None:
        if self.rngs is None:
            raise ResetNeeded("Call reset() first: no game has been drawn yet.")

    def reset(
        self, rngs: Sequence[np.random.Generator] | None = None, held_out: bool = False
    ) -> Array:
        """Draw new games, going on with the last generators unless given others.

        Links start at equal power. Returns their observations.
        """
        rngs = rngs or self.rngs or generators(None, self.num_games)
        self.episodes = self.scenario.start(rngs, held_out)
        self.rngs, self.steps = rngs, 0
        self.games = self.met = games = self.episodes.games
        self.profile = x = games.uniform()
        self.interference = games.measure(x)
        self.rates = games.payoffs(x, self.interference)
        self._last_actions: Array | None = None
        self._measurements: deque[Measurement] = deque(
            maxlen=self.impairments.measurement_delay + 1
        )
        return self._measure()

    def step(self, actions: Array) -> tuple[Array, Array]:
        """Play actions that have passed `action_map.check`. Returns observations and rewards."""
        if self.rngs is None:
            self.require_reset()
        actions = np.ascontiguousarray(actions, np.float64).reshape(self.action_shape)
        if not self._exact:
            actions = self._with_missed_updates(actions)
        self.met = met = self.games
        x, measured, rates, local = self.action_map.play(met, actions)
        self.profile, self.interference, self.rates = x, measured, rates
        self.steps += 1
        self.episodes.advance()
        self.games = self.episodes.games
        if self._exact and self.games is met:
            self.seen = Measurement(met, x, measured)
            observations = self._observe(met, x, measured, local).reshape(self._observation_shape)
        else:
            observations = self._measure()
        return observations, self._rewards(met, x, measured, rates)

    @property
    def truncated(self) -> bool:
        return self.steps >= self.max_cycles

    def regret(self) -> Array:
        """Each link's regret in the last step, on the channel that its action met."""
        self.require_reset()
        return self.met.assess(self.profile, self.interference)[1]

    def encode(self, x: Array) -> Array:
        return self.action_map.encode(self.games, x)

    def state(self) -> Array:
        self.require_reset()
        local = self.games.features(self.profile, self.games.measure(self.profile))
        return global_state(self.games, local).reshape(self.num_games, -1)

    def _with_missed_updates(self, actions: Array) -> Array:
        chance = self.impairments.update_probability
        if chance < 1 and self.rngs:
            last = self.encode(self.profile) if self._last_actions is None else self._last_actions
            updates = np.array([rng.random(self.num_links) < chance for rng in self.rngs])
            self._last_actions = actions = np.where(updates[..., None], actions, last)
        return actions

    def _measure(self) -> Array:
        games, x = self.games, self.profile
        measured = self.interference if games is self.met else games.measure(x)
        if self.impairments.measurement_noise_db and self.rngs:
            error_db = self.impairments.measurement_noise_db * normals(self.rngs, x.shape[1:3])
            measured = (measured.T * 10 ** (error_db.T / 10)).copy(order="F").T
        self._measurements.append(Measurement(games, x, measured))
        self.seen = seen = self._measurements[0]
        local = seen.games.features(x, seen.interference)  # a link always knows its own power
        return self._observe(*seen, local).reshape(self._observation_shape)


def _feature_space(example: Array) -> Box:
    return Box(-FEATURE_BOUND, FEATURE_BOUND, (example.size,), np.float32)
