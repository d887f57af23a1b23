"""The interface of a scenario, the state of its episodes, and scenarios of users' own games."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nashgym.checks import Array, real_number, whole_number
from nashgym.games.base import Game, GameBatch
from nashgym.limits import MAX_DELAY
from nashgym.step_budget import GAME_MODEL, StepBudget, note_privilege, rekey

_HELD_OUT_STREAM = 0x6E617368


def held_out_rngs(seed: int, episodes: Sequence[int]) -> list[np.random.Generator]:
    """One generator for each evaluation episode, on streams that `reset(seed=...)` never draws.

    Data sets read the episode's number from the end of the spawn key.
    """
    keys = [(_HELD_OUT_STREAM, episode) for episode in episodes]
    return [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key)) for key in keys]


@dataclass(frozen=True)
class Impairments:
    """How far the links are from measuring exactly and acting at once."""

    measurement_noise_db: float = 0.0  # standard deviation of the error in measured interference
    measurement_delay: int = 0  # steps
    update_probability: float = 1.0  # otherwise a link repeats its last action

    def __post_init__(self) -> None:
        real_number("measurement_noise_db", self.measurement_noise_db, 0, 100)
        whole_number("measurement_delay", self.measurement_delay, 0, MAX_DELAY)
        real_number("update_probability", self.update_probability, 0, 1, above=True)


class Layout(NamedTuple):
    """The positions of the radios, in metres, each (games, count, 2)."""

    transmitters: Array
    receivers: Array
    primary_users: Array


class Motion(NamedTuple):
    """How the receivers move."""

    velocities: Array  # (games, links, 2), in metres a second
    awaiting_handover: Array  # (games, links): whether it is outside its serving cell
    handovers: Array  # (games, links): how many so far


class ChannelProcess(ABC):
    """The random process that moves the channels of a batch of episodes, whatever is played."""

    @abstractmethod
    def advance(self) -> tuple[GameBatch, Layout | None, Motion | None]:
        """Move one step on, and give the games and the positions there."""


class EpisodeState(NamedTuple):
    """All that lasts from one round of a batch of episodes to the next.

    Attributes:
        games: The games that the next round will meet.
        process: What draws later channels, or None if they hold still. It holds the random
            generators, so a state can be passed to `Scenario.transition` only once.
        layout, motion: Where the links are and how they move, if the scenario says.
        revision: How many times `games` has changed. What was computed from the games, such as
            an equilibrium, holds for as long as this stays the same.
        mean_rates: (games, links), each link's running mean rate, where the utility needs it.
        merit_weights: (games, links), what the interference at each receiver counts for when
            equilibria are compared. None if the scenario gives none, and all then count alike.
    """

    games: GameBatch
    process: ChannelProcess | None = None
    layout: Layout | None = None
    motion: Motion | None = None
    revision: int = 0
    mean_rates: Array | None = None
    merit_weights: Array | None = None


class Scenario(ABC):
    """A distribution over games of one shape, and how each changes during an episode.

    `get_scenario` makes one, and environments, `evaluate` and `train` draw their games from it.
    For games of your own, give `get_scenario` a function from a NumPy generator to a game.

    Attributes:
        name, description: What tables and listings show.
        observation: The kind of observation that environments give unless told otherwise.
        impairments: The noise and delay of measurements, and how often players may act.
        depends_on_play: Whether the later games of an episode depend on what was played.

    Example:
        >>> scenario = nashgym.get_scenario("siso-small-v0")
        >>> scenario.game(seed=0)
        SisoGame(4 links, 8 carriers, 0 limits)
    """

    name: str
    description: str
    observation: str = "local"
    impairments: Impairments = Impairments()
    merit_weights: Sequence[float] | None = None  # if every episode has the same ones
    depends_on_play: bool = False
    table: Mapping[str, Any] | None = None  # its keys, if a scenario file can describe it
    summary: str = ""  # what was read, if its channels come from a file
    step_budget: StepBudget | None = None  # that of its training run; read it by `current_budget`
    run_opponents: Any = None  # that run's `task.opponents`, whose steps are not the learner's

    def __repr__(self) -> str:
        return f"Scenario({self.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles leave out the cached `sample`, and draw their own."""
        return {key: value for key, value in vars(self).items() if key != "sample"}

    def renamed(self, name: str) -> Self:
        other = copy.copy(self)
        other.name = name
        return other

    @abstractmethod
    def start(self, rngs: Sequence[np.random.Generator], held_out: bool = False) -> EpisodeState:
        """Draw one episode from each generator, independently of the others in the batch.

        With `held_out`, a data set draws from the samples that it keeps for evaluation.
        """

    def transition(
        self, state: EpisodeState, x: Array, measured: Array | None = None
    ) -> EpisodeState:
        """The state after the profile `x` was played.

        `measured` is `state.games.measure(x)`, and passing it saves computing it again.
        """
        if state.process is None:
            return state
        games, layout, motion = state.process.advance()
        revision = state.revision + 1
        return state._replace(games=games, layout=layout, motion=motion, revision=revision)

    @cached_property
    def sample(self) -> GameBatch:
        """One drawn game, from which to read the `spec` and the sizes that all share."""
        return self.start([np.random.default_rng(0)]).games

    def game(self, seed: int | None = None) -> Any:
        """The game that an environment starts with after `reset(seed=seed)`.

        It is a `SisoGame`, a `MimoGame` or a `ConvexGame`, as the scenario has it.
        """
        rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        note_privilege(GAME_MODEL, self)
        rekey([rng], self)
        return self.start([rng]).games.game(0)

    def repeated_games(self, seed: int, episodes: int) -> int:
        """How many of an evaluation's episodes with this seed are games that seed 0 can meet too.

        Tuning on such games is tuning on the reported ones. Seed 0 itself repeats none.
        """
        if not seed:
            return 0
        reported = set(self._payoff_signatures(0, episodes))
        return sum(one in reported for one in self._payoff_signatures(seed, episodes))

    def _payoff_signatures(self, seed: int, episodes: int) -> Iterator[str]:
        """Each held-out game's payoffs at its default profile and two others, to ten digits."""
        shape = self.sample.num_players, self.sample.action_size
        actions = np.random.default_rng(0).uniform(-1, 1, (2, 1, *shape))
        size = max(2**20 // (shape[0] * actions.size), 1)  # games at once, to bound the memory
        for first in range(0, episodes, size):
            rngs = held_out_rngs(seed, range(first, min(first + size, episodes)))
            games = self.start(rngs, held_out=True).games
            profiles = [games.uniform(), *(games.decode(a.repeat(len(rngs), 0)) for a in actions)]
            payoffs = np.hstack([games.payoffs(x, games.measure(x)) for x in profiles])
            yield from (" ".join(f"{value:.9e}" for value in row) for row in payoffs)


class FixedGame(Scenario):
    """Every episode plays the same game."""

    name = "fixed game"

    def __init__(self, game: Game) -> None:
        self.batch, self.description = game.batch, repr(game)

    def start(self, rngs: Sequence[np.random.Generator], held_out: bool = False) -> EpisodeState:
        return EpisodeState(self.batch.take(np.zeros(len(rngs), np.int64)))


class DrawnGames(Scenario):
    """Each episode plays the game that the user's function draws.

    The first draw is checked at once. A later convex game is checked only if a regret or a best
    response is asked of it, since the checks take longer than an episode.
    """

    def __init__(self, draw: Callable[[np.random.Generator], Game]) -> None:
        self.draw, self.name = draw, getattr(draw, "__name__", "drawn games")
        self.description = f"Games from the function {self.name}."
        self.structure = self._draw_one(np.random.default_rng(0)).structure

    def _draw_one(self, rng: np.random.Generator) -> GameBatch:
        game = self.draw(rng)
        if not isinstance(game, Game):
            wanted = "a SisoGame or MimoGame, or a ConvexGame"
            raise ValueError(f"{self.name} must return {wanted}, got {game!r:.60}.")
        return game.batch

    def start(self, rngs: Sequence[np.random.Generator], held_out: bool = False) -> EpisodeState:
        from nashgym.games.convex.game import DEFER_CHECKS

        context = copy_context()
        context.run(DEFER_CHECKS.set, True)
        batches = [context.run(self._draw_one, rng) for rng in rngs]
        if any(batch.structure != self.structure for batch in batches):
            raise ValueError(f"{self.name} must return games of one shape, with the same limits.")
        return EpisodeState(type(batches[0]).join(batches))
