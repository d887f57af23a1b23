"""What a solver needs from a game, and the checked single game that users hold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from nashgym.checks import Array, real_number
from nashgym.games.shared import SharedLimits
from nashgym.step_budget import GAME_MODEL, note_privilege

FEASIBILITY_TOLERANCE = 1e-6
# No feature is larger. A radio's are log10(ratio) / 2 (decibels over 20), so this is 160 dB.
FEATURE_BOUND = 8.0


class UnboundedError(ValueError):
    """A player has no best response."""


class ProximalTerms(NamedTuple):
    """Player i maximises `payoff - <price_i, x_i> - tau_i / 2 * |x_i - centre_i|^2`."""

    tau: Array  # (games, players), at least 0
    centre: Array  # shaped like a profile
    price: Array  # shaped like a profile, of either sign


class GameSpec(NamedTuple):
    """The capabilities of a batch of games. The defaults describe a general convex game.

    Attributes:
        has_rates: Whether the players are radio links, with a channel, budgets and rates.
            `radio.as_radio` then gives those parts.
        payoff: "rate" if a payoff is the link's rate, "weighted rate" if it is a multiple of
            that, and otherwise "general".
        has_covariances: Whether a link's strategy is a matrix on each carrier, and not a power.
        has_shared_limits: Whether some limits bind all players together.
        max_sinr: The SINR above which a link's rate stops rising.
    """

    has_rates: bool = False
    payoff: Literal["rate", "weighted rate", "general"] = "general"
    has_covariances: bool = False
    has_shared_limits: bool = False
    max_sinr: float = math.inf

    @property
    def has_powers(self) -> bool:
        """Whether a strategy is one power for each carrier, as in a SISO game."""
        return self.has_rates and not self.has_covariances


class GameBatch(ABC):
    """Games of one shape, handled together. Nothing here checks or changes its arguments.

    A profile `x` is one C-ordered array (games, players, ...), real or complex, under the inner
    product `Re sum(conj(a) * b)`. `measured` is `measure(x)`: one array (games, players, ...)
    with all that each player needs to know about the others. Players maximise their payoffs.

    `respond`, `gauss_seidel_step`, `project` and `violation` know only each player's own limits.
    Those that the players share are in `shared`, and only `payoffs_and_regrets` heeds them.
    """

    num_games: int
    num_players: int
    action_size: int
    shared: SharedLimits | None = None
    # The most rounds that `auto` gives each distributed method, where a central solve is cheaper.
    auto_rounds: int | None = None

    @property
    def spec(self) -> GameSpec:
        """What kind of games these are. Ask this, and never their class."""
        return GameSpec(has_shared_limits=self.shared is not None)

    @property
    def unpriced(self) -> "GameBatch":
        """The games without the prices of their shared limits, if these are priced games."""
        return self

    @abstractmethod
    def take(self, indices: Array) -> Self:
        """The games at these integer indices, with their warm starts."""

    @classmethod
    @abstractmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """One batch of all the games in `batches`, which share a `structure`."""

    @property
    @abstractmethod
    def structure(self) -> tuple[Any, ...]:
        """A hashable key, equal for batches that can be joined."""

    def warm(self) -> Self:
        """The same games, starting each best response from the last one's multipliers.

        Last digits then depend on earlier calls, so each run of an algorithm takes its own.
        """
        return self

    def with_kernel(self, kernel: str) -> "GameBatch":
        """The same games, with best responses computed by another method."""
        raise ValueError(f"Only a SisoGame has a choice of kernel, got kernel={kernel!r}.")

    @abstractmethod
    def uniform(self) -> Array:
        """The default feasible start: for radio links, equal power shrunk to meet the limits."""

    @abstractmethod
    def project(self, x: Array) -> Array:
        """The nearest feasible profile."""

    @abstractmethod
    def violation(self, x: Array) -> Array:
        """(games, players): by what fraction each player exceeds its limits, or 0."""

    @abstractmethod
    def measure(self, x: Array) -> Array:
        """For radio links, the noise plus interference at each receiver."""

    @abstractmethod
    def payoffs(self, x: Array, measured: Array) -> Array:
        """(games, players): what each gets from its own part of `x` against `measured`."""

    @abstractmethod
    def gradient(self, x: Array, measured: Array) -> Array:
        """Each player's direction of steepest ascent in its own payoff, shaped like `x`."""

    @abstractmethod
    def curvature(self, x: Array, measured: Array) -> Array:
        """(games, players): a typical second derivative of own payoff near `x`, above 0.

        It has the unit of tau and sets tau's default scale.
        """

    @abstractmethod
    def respond(self, measured: Array, terms: ProximalTerms | None = None) -> Array:
        """Every player's priced proximal best response to `measured`."""

    def respond_globally(self, measured: Array, terms: ProximalTerms | None = None) -> Array:
        """Like `respond`, but searching the whole set if there can be several local maxima."""
        return self.respond(measured, terms)

    @abstractmethod
    def gauss_seidel_step(self, x: Array, terms: ProximalTerms | None = None) -> Array:
        """The profile after each player in turn has responded to the latest strategies."""

    def payoffs_and_regrets(self, x: Array, measured: Array) -> tuple[Array, Array]:
        """Payoffs and regrets, both (games, players).

        With shared limits, a player may deviate only within `shared.available_capacity(x)`.
        """
        payoffs = self.payoffs(x, measured)
        best = self.payoffs(self.respond(measured), measured)
        return payoffs, np.maximum(best - payoffs, 0.0)

    def payoff_scale(self, payoffs: Array) -> Array:
        """(games,): what relative NashConv divides by. For radio links, the sum rate."""
        return np.abs(payoffs).sum(axis=1)

    def limit_penalties(self, x: Array, payoffs: Array) -> Array | float:
        """What breaking shared limits adds to the regrets, wherever they judge a profile."""
        return 0.0 if self.shared is None else self.shared.penalties(x, self.payoff_scale(payoffs))

    def gap(
        self, x: Array, measured: Array, payoffs: Array, regrets: Array, price: Array | None = None
    ) -> Array:
        """(games,): what a solver compares with its tolerance.

        With `price`, shaped like a profile, the regrets are those of the priced game under each
        player's own limits.
        """
        return relative(regrets.sum(axis=1), self.payoff_scale(payoffs))

    def refine(self, x: Array, prices: Array | None = None) -> tuple[Array, Array | None, int]:
        """For a batch of one: a profile and prices nearer an equilibrium, and the steps taken.

        A game with no method of its own for this returns what it was given.
        """
        return x, prices, 0

    # What an environment needs. Actions are (games, players, action_size). Features are
    # (games, players, parts, features), where the parts are a radio's carriers, or else 1.

    @abstractmethod
    def game(self, index: int) -> "Game":
        """One of the games, as users hold it."""

    @abstractmethod
    def decode(self, actions: Array) -> Array:
        """The profile, within the players' own limits, of finite actions clipped to [-1, 1]."""

    @abstractmethod
    def encode(self, x: Array) -> Array:
        """The actions that play the feasible profile `x`: float32, unless that is too coarse."""

    @abstractmethod
    def features(self, x: Array, measured: Array) -> Array:
        """What each player knows locally: float32, within +-FEATURE_BOUND.

        With shared limits, that includes its own load on each and their current total use.
        """

    def play(self, actions: Array) -> tuple[Array, Array, Array, Array]:
        """One round: the profile, `measured`, the payoffs and the features. A game may fuse it."""
        x = self.decode(actions)
        measured = self.measure(x)
        return x, measured, self.payoffs(x, measured), self.features(x, measured)


def relative(nash_conv: Array, scale: Array) -> Array:
    """NashConv over the payoff scale, where 0 / 0 is 0 and anything else over 0 is infinite."""
    if np.count_nonzero(scale) == scale.size:
        return nash_conv / scale
    with np.errstate(divide="ignore"):
        return nash_conv / np.where(nash_conv == 0, 1.0, scale)


class Game(ABC):
    """One game: a batch of one, behind checks on the user's arguments."""

    batch: GameBatch

    @abstractmethod
    def pack(self, x: Any, name: str = "x") -> Array:
        """Check the shape and finiteness of a user's profile, and give it the batch's form."""

    @abstractmethod
    def unpack(self, x: Array) -> Any:
        """The user's form of one game's profile, (players, ...)."""

    def fit_shapes(self, x: Any, name: str = "x") -> None:  # noqa: B027
        """Take from the profile `x` any shapes that the game leaves open. Most leave none."""

    def pack_start(self, x: Any, name: str = "start") -> Array:
        """Like `pack`, for a solver's start, which may set the game's shapes."""
        self.fit_shapes(x, name)
        return self.pack(x, name)

    def pack_playable(self, x: Any, name: str = "x") -> Array:
        """Like `pack`, also refusing a profile at which the payoffs are undefined."""
        return self.pack(x, name)

    def pack_feasible(self, x: Any, name: str = "x") -> Array:
        """Like `pack`, also refusing a profile that breaks a limit."""
        packed = self.pack_playable(x, name)
        violation = self.batch.violation(packed)[0]
        if violation.max() > FEASIBILITY_TOLERANCE:
            raise ValueError(
                f"{name} is not feasible: player {violation.argmax()} exceeds a limit by "
                f"{100 * violation.max():.3g}%. game.project({name}) is the nearest feasible point."
            )
        return packed

    @property
    def num_players(self) -> int:
        return self.batch.num_players

    def best_response(
        self, x: Any, *, tau: float = 0.0, centre: Any = None, price: Any = None
    ) -> Any:
        """Each player's best strategy against the others' parts of `x`.

        Player i maximises `payoff - <price_i, y_i> - tau / 2 * |y_i - centre_i|^2` over its
        own limits. Shared limits count only through `price`.

        Args:
            x: A profile, which holds one strategy for each player.
            tau: The weight of the proximal term, at least 0.
            centre: Shaped like `x`, and by default `x` itself.
            price: Shaped like `x`, in payoff per unit of strategy. By default it is zero.

        Returns:
            The responses, shaped like `x`.
        """
        self.fit_shapes(x)
        packed, terms = self.pack_playable(x), None
        if real_number("tau", tau, 0) > 0 or price is not None:
            terms = ProximalTerms(
                np.full((1, self.num_players), float(tau)),
                packed if centre is None else self.pack(centre, "centre"),
                np.zeros_like(packed) if price is None else self.pack(price, "price"),
            )
        return self.unpack(self.batch.respond_globally(self.batch.measure(packed), terms)[0])

    def regret(self, x: Any) -> Array:
        """What each player would gain by its best response to `x`, in its payoff's unit.

        `x` must keep every player's own limits. Under shared limits, a player may deviate only
        within its present use plus what each limit has to spare.
        """
        self.fit_shapes(x)
        packed = self.pack_feasible(x)
        return self.batch.payoffs_and_regrets(packed, self.batch.measure(packed))[1][0]

    def project(self, x: Any) -> Any:
        """The feasible profile nearest to `x`."""
        return self.unpack(self.batch.project(self.pack(x))[0])


def require_game(game: object) -> Game:
    if not isinstance(game, Game):
        raise ValueError(f"Expected a SisoGame, MimoGame or ConvexGame, got {game!r:.60}.")
    return game


def nash_conv(game: Game, x: Any) -> float:
    """The sum of the players' regrets at `x`: zero exactly at a Nash equilibrium.

    A player's regret is what it would gain by changing only its own strategy. It is that of one
    profile, not the exploitability of a policy with memory. A profile that exceeds shared limits
    by some fraction is no equilibrium, so that fraction of the payoffs' scale is added.

    Args:
        game: A SisoGame, MimoGame or ConvexGame.
        x: A profile that keeps every player's own limits, such as powers (links, carriers).

    Returns:
        The sum in the payoffs' unit: bits, where links maximise their rates.

    Example:
        >>> game = nashgym.SisoGame([[3.0, 0.0], [0.0, 3.0]], budget=1.0)
        >>> nashgym.nash_conv(game, [1.0, 0.0])  # the silent link could get 2 bits
        2.0
    """
    note_privilege(GAME_MODEL)
    total, batch = float(require_game(game).regret(x).sum()), game.batch
    if batch.shared is None:
        return total
    packed = game.pack_feasible(x)
    payoffs = batch.payoffs(packed, batch.measure(packed))
    return total + float(np.sum(batch.limit_penalties(packed, payoffs)))
