"""What players observe: functions from an `ObservationContext` to float32 (games, players, ...)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from nashgym.checks import Array, one_of
from nashgym.envs.functions import GameFunction, for_each_game, require_game_function
from nashgym.envs.graph import with_edges
from nashgym.envs.neighbours import with_neighbours
from nashgym.envs.price_observation import price_features
from nashgym.games.base import FEATURE_BOUND, GameBatch
from nashgym.games.feature_scale import decode_ratios
from nashgym.games.mimo.batched_linalg import compose, eigh, flatten, stack
from nashgym.games.mimo.feasible import CovarianceSet
from nashgym.games.radio import RadioBatch, as_radio
from nashgym.games.siso.game import SisoBatch
from nashgym.games.siso.kernels import BASIC_FEATURES
from nashgym.linalg import as_matrices, entry_scales

UNSCALED_BOUND = 1e30  # spaces must be finite, even for payoffs and users' own features
LINEAR_BOUND = 1e4  # a floor 40 dB above an even share; more would swamp a float32 matrix


class ObservationContext(NamedTuple):
    """All that the players could know after a step. Arrays are (games, players, ...).

    The first four fields are a measurement, which may be late, and in which `measured` may be
    noisy. A player always knows its own play, so the other fields show the present one.
    """

    games: GameBatch
    revision: int  # of the episode's state when `games` was measured
    x: Array  # the profile that was measured
    measured: Array
    profile: Array  # the strategies in play
    local: Array  # the features of the local observation
    actions: Array  # those last taken; zeros before the first step
    payoffs: Array  # what they earned; zeros before the first step
    merit_weights: Array | None = None  # the episode's, from which the links' prices follow


class Observation(NamedTuple):
    observe: Callable[[ObservationContext], Array]
    bound: float = FEATURE_BOUND  # on the size of every entry
    needs_radio: bool = False


def global_state(games: GameBatch, local: Array) -> Array:
    """(games, carriers, features): all players' local features, and links' incoming channels."""
    if games.spec.has_rates:
        local = np.concatenate([local, as_radio(games).observer.channel_features()], axis=-1)
    return local.swapaxes(1, 2).reshape(len(local), local.shape[2], -1)


def _bounded(values: Array) -> Array:
    return values.clip(-UNSCALED_BOUND, UNSCALED_BOUND).astype(np.float32)


def _payoff(context: ObservationContext) -> Array:
    return _bounded(np.concatenate([context.actions, context.payoffs[..., None]], axis=-1))


def _local(context: ObservationContext) -> Array:
    return context.local


def _linear(context: ObservationContext) -> Array:
    """The local observation in linear units, with each carrier's cap as its fourth part.

    With u = budget / carriers, a link's first four parts on a carrier are

        noise / (gain u),    (noise + interference) / (gain u),    power / u,    cap / u.

    The first two are the floors of water-filling. Those that follow are the other local ratios.
    """
    games, local = cast(RadioBatch, context.games), context.local
    if games.spec.has_covariances:
        unit = games.budget / games.num_carriers
        unit = np.where(unit > 0, unit, np.inf)[..., None]
        return _linear_matrices(local, cast(CovarianceSet, games.feasible), unit)
    observer = cast(SisoBatch, games).observer
    first = observer.linear_features(context.profile, context.measured, LINEAR_BOUND)
    if local.shape[3] == BASIC_FEATURES:
        return first
    others = np.minimum(decode_ratios(local[..., BASIC_FEATURES:]), LINEAR_BOUND)
    return np.concatenate([first, others], axis=3)


def _linear_matrices(local: Array, feasible: CovarianceSet, unit: Array) -> Array:
    """The same four parts for links with antennas, as Hermitian matrices.

    A floor is the inverse of u H^H R^-1 H, for the noise or the measured covariance R. The cap is
    a matrix C such that a carrier alone may send any Q in its range with tr(C^+ Q) <= 1. The
    other local features follow unchanged.
    """
    antennas, (axes, lengths, *_) = feasible.num_antennas, feasible.coordinates
    size, shape = antennas**2, (*local.shape[:3], -1)
    logarithms = as_matrices(local[..., : 3 * size].reshape(-1, size) * entry_scales(antennas))
    values, vectors = eigh(stack(logarithms))
    ratios = decode_ratios(values).reshape(antennas, -1, 3)
    values = np.concatenate([1 / ratios[..., :2], ratios[..., 2:] - 1], axis=2)
    floors_and_power = compose(values.clip(0, LINEAR_BOUND).reshape(antennas, -1), vectors)
    caps = compose((lengths**2 / unit[..., None]).reshape(-1, antennas).T.copy(), stack(axes))
    parts = [flatten(matrices).reshape(shape) for matrices in (floors_and_power, caps)]
    features = np.concatenate([*parts, local[..., 3 * size :]], axis=3, dtype=np.float32)
    return features.clip(-LINEAR_BOUND, LINEAR_BOUND)


def _with_prices(
    observe: Callable[[ObservationContext], Array], context: ObservationContext
) -> Array:
    prices = price_features(context.games, context.merit_weights).clip(-LINEAR_BOUND, LINEAR_BOUND)
    return np.concatenate([observe(context), prices], axis=3, dtype=np.float32)


def _neighbours(context: ObservationContext) -> Array:
    games = cast(RadioBatch, context.games)
    return with_neighbours(context.local, games, context.x, context.measured)


def _graph(context: ObservationContext) -> Array:
    games = cast(RadioBatch, context.games)
    return with_edges(context.local, games, context.x, context.measured)


def _global(context: ObservationContext) -> Array:
    local = context.local
    identity = np.eye(local.shape[1], dtype=np.float32)[:, None]
    shared = (identity, global_state(context.games, local)[:, None])
    parts = [np.broadcast_to(part, (*local.shape[:3], part.shape[-1])) for part in shared]
    return np.concatenate([local, *parts], axis=-1)


def _from_function(
    function: GameFunction, shape: tuple[int, ...], context: ObservationContext
) -> Array:
    return _bounded(for_each_game("observation", function, context.games, context.x, shape))


OBSERVATIONS = {
    "local": Observation(_local),
    "neighbours": Observation(_neighbours, needs_radio=True),
    "graph": Observation(_graph, needs_radio=True),
    "global": Observation(_global),
    "payoff": Observation(_payoff, UNSCALED_BOUND),
    "linear": Observation(_linear, LINEAR_BOUND, needs_radio=True),
    "price": Observation(partial(_with_prices, _local), LINEAR_BOUND, needs_radio=True),
    "linear-price": Observation(partial(_with_prices, _linear), LINEAR_BOUND, needs_radio=True),
}


def is_central(kind: str | GameFunction) -> bool:
    """Whether an observation tells a link of the whole game. A user's function may."""
    return callable(kind) or kind in ("global", "graph")


def make_observation(kind: str | GameFunction, games: GameBatch) -> Observation:
    """The observation of this name or user's function, if these games can give it."""
    if callable(kind):
        require_game_function("observation", kind)
        first = for_each_game("observation", kind, games, games.uniform(), (games.num_players, -1))
        return Observation(partial(_from_function, kind, first.shape[1:]), UNSCALED_BOUND)
    observation = OBSERVATIONS[one_of("observation", kind, OBSERVATIONS)]
    if observation.needs_radio and not games.spec.has_rates:
        raise ValueError(f"Only radio links have the {kind!r} observation.")
    return observation
