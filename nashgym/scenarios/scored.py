"""A scenario's channels, simulated or from a file, under another utility or a cap on the SINR."""

from nashgym.checks import Array
from nashgym.games.radio import RadioBatch
from nashgym.games.siso.capped import with_sinr_cap
from nashgym.scenarios.base import Episodes, Scenario
from nashgym.scenarios.draws import Generators
from nashgym.scenarios.utilities import UtilityKeys


class ScoredScenario(Scenario):
    def __init__(self, channels: Scenario, utility: UtilityKeys, max_sinr: float | None) -> None:
        self.channels, self.utility, self.max_sinr = channels, utility, max_sinr
        self.name, self.description = channels.name, channels.description
        self.observation, self.impairments = channels.observation, channels.impairments
        self.merit_weights, self.depends_on_play = channels.merit_weights, utility.depends_on_play

    def start(self, rngs: Generators, held_out: bool = False) -> Episodes:
        return _ScoredEpisodes(self, self.channels.start(rngs, held_out), rngs)


class _ScoredEpisodes(Episodes):
    games: RadioBatch

    def __init__(self, scenario: ScoredScenario, channels: Episodes, rngs: Generators) -> None:
        self.channels, self.max_sinr = channels, scenario.max_sinr
        self.unscored = channels.games
        self.wants = scenario.utility.start(self._capped(), rngs)
        self._score()

    def advance(self) -> None:
        self.channels.advance()
        # Environments skip work when the games are the same object as before.
        if self.channels.games is not self.unscored or self.wants.utility is not self.games.utility:
            self._score()

    def after(self, x: Array, measured: Array) -> RadioBatch:
        self.wants.update(self.games, x, measured)
        self.advance()
        return self.games

    def _score(self) -> None:
        self.unscored = self.channels.games
        self.games = self._capped().with_utility(self.wants.utility)
        self.layout, self.motion = self.channels.layout, self.channels.motion

    def _capped(self) -> RadioBatch:
        assert isinstance(self.unscored, RadioBatch)
        if self.max_sinr is None:
            return self.unscored
        return with_sinr_cap(self.unscored, self.max_sinr)
