"""A scenario's channels with its objectives: a utility, a cap on the SINR, or merit weights.

Under proportional fairness a payoff is a weighted rate, and the weights are part of the episode's
state. Link i has the weight 1 / m_i, where m_i is the running mean of its rate r_i:

    m_i <- m_i + smoothing * (r_i - m_i).

See Viswanath, Tse and Laroia, "Opportunistic beamforming using dumb antennas" (2002).
"""

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch
from nashgym.games.radio import RadioBatch, as_radio
from nashgym.games.siso.game import with_sinr_cap
from nashgym.games.utilities import RATE, EnergyEfficiency, Utility, WeightedRate
from nashgym.scenarios.base import EpisodeState, Scenario
from nashgym.scenarios.config import (
    EnergyEfficiencyConfig,
    ProportionalFairConfig,
    ScenarioConfig,
    UtilityConfig,
    WeightedRateConfig,
)
from nashgym.scenarios.draws import Generators

LEAST_MEAN_RATE = 1e-6  # bits; keeps the weight of a starved link finite


class UtilityScenario(Scenario):
    """The games of the scenario `channels`, with the objectives that `config` gives.

    A user's own `utility` replaces that of the config.
    """

    def __init__(
        self, channels: Scenario, config: ScenarioConfig, utility: Utility | None = None
    ) -> None:
        self.channels, self.config, self.max_sinr = channels, config, config.max_sinr
        self.utility = config.utility if utility is None else utility
        self.name, self.description = channels.name, channels.description
        self.observation, self.impairments = channels.observation, channels.impairments
        self.merit_weights, self.summary = config.merit_weights, channels.summary
        self.depends_on_play = isinstance(self.utility, ProportionalFairConfig)

    def start(self, rngs: Generators, held_out: bool = False) -> EpisodeState:
        state = self.channels.start(rngs, held_out)
        games, mean_rates = self._capped(state.games), None
        if isinstance(self.utility, ProportionalFairConfig):
            x = games.uniform()  # where an environment's links start
            mean_rates = games.rates(x, games.measure(x))
            utility = _fair_utility(mean_rates)
        else:
            utility = _draw_utility(self.utility, games.num_players, rngs)
        return state._replace(
            games=games.with_utility(utility),
            mean_rates=mean_rates,
            merit_weights=_draw_merit_weights(self.config, games.num_players, rngs),
        )

    def transition(
        self, state: EpisodeState, x: Array, measured: Array | None = None
    ) -> EpisodeState:
        if state.process is None and not self.depends_on_play:
            return state
        played = as_radio(state.games)
        utility, mean_rates = played.utility, None
        if isinstance(self.utility, ProportionalFairConfig):
            rates = played.rates(x, played.measure(x) if measured is None else measured)
            mean_rates = state.mean_rates + self.utility.smoothing * (rates - state.mean_rates)
            utility = _fair_utility(mean_rates)
        moved = self.channels.transition(state, x, measured)
        games = self._capped(moved.games).with_utility(utility)
        return moved._replace(games=games, revision=state.revision + 1, mean_rates=mean_rates)

    def repeated_games(self, seed: int, episodes: int) -> int:
        return self.channels.repeated_games(seed, episodes)  # new weights make no new channels

    def _capped(self, games: GameBatch) -> RadioBatch:
        links = as_radio(games)
        return links if self.max_sinr is None else with_sinr_cap(links, self.max_sinr)


def _fair_utility(mean_rates: Array) -> Utility:
    """The weights have a mean of 1, which bounds the payoffs and changes no best response."""
    weights = 1 / np.maximum(mean_rates, LEAST_MEAN_RATE)
    return WeightedRate(weights / weights.mean(axis=1, keepdims=True))


def _draw_utility(config: UtilityConfig | Utility, links: int, rngs: Generators) -> Utility:
    """A utility that lasts for the whole episode."""
    match config:
        case Utility():
            return config
        case WeightedRateConfig(weight_range=(low, high)):
            return WeightedRate([rng.uniform(low, high, links) for rng in rngs])
        case WeightedRateConfig():
            return WeightedRate(_per_link("utility.weights", config.weights, links))
        case EnergyEfficiencyConfig():
            return EnergyEfficiency(_per_link("utility.circuit_power", config.circuit_power, links))
    return RATE


def _draw_merit_weights(config: ScenarioConfig, links: int, rngs: Generators) -> Array | None:
    if config.merit_weight_range:
        low, high = np.log(config.merit_weight_range)
        return np.exp([rng.uniform(low, high, links) for rng in rngs])
    if config.merit_weights is None:
        return None
    return np.tile(_per_link("merit_weights", config.merit_weights, links), (len(rngs), 1))


def _per_link(key: str, values: object, links: int) -> Array:
    array = np.array(values, float)
    if array.shape not in ((), (links,)):
        raise ValueError(f"{key} has {array.size} entries for {links} links.")
    return array
