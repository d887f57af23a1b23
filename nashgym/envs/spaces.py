"""Gymnasium spaces that say what their entries mean.

Two kinds of observation or action can have the same shape and bounds. So every space carries a
dict `nashgym`, which survives pickling and a saved Stable-Baselines3 model, and which plays no part
in equality. Its keys are:

    kind      The name of the observation or action, or "function:NAME" for a user's function.
    strategy  "powers", "covariances", or in a convex game "vector".
    carriers  The number of carriers; 1 in a convex game.
    antennas  A link's transmit antennas; 1 unless its strategy is "covariances".
    players   How many players' entries lie end to end; 1 unless one agent sets them all.
    action    On an observation space, the kind of action, in case a wrapper replaces that space.
    features  On an observation that is built on the local one, the names of a carrier's local
              features, in order. Each is a number, or with antennas a matrix.
    links     On a "global" or "graph" observation, the number of links.
    shapes    In a convex game, the distinct shapes of the players' strategies.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.vector.utils import batch_space

from nashgym.envs.functions import GameFunction, name_of
from nashgym.envs.observations import OBSERVATIONS
from nashgym.games.base import GameBatch

BASIC_FEATURES = ("SNR", "SINR", "power")


def _labelled(space: Any, label: dict[str, Any]) -> Any:
    space.nashgym = label
    return space


def label_space(space: Any, kind: str | GameFunction, games: GameBatch) -> Any:
    """One player's `space`, with its `nashgym` attribute set."""
    spec, shape = games.spec, games.uniform().shape
    strategy = "covariances" if spec.has_covariances else "powers" if spec.has_rates else "vector"
    label = {
        "kind": f"function:{name_of(kind)}" if callable(kind) else kind,
        "strategy": strategy,
        "carriers": shape[2] if spec.has_rates else 1,
        "antennas": shape[3] if spec.has_covariances else 1,
        "players": 1,
    }
    if label["kind"] in OBSERVATIONS and kind != "payoff":
        label["features"] = _radio_features(games) if spec.has_rates else _convex_features(games)
    if kind in ("global", "graph"):
        label["links"] = games.num_players
    if not spec.has_rates:
        label["shapes"] = _strategy_shapes(games)
    return _labelled(space, label)


def own_limits(games: Any) -> list[str]:
    """The kinds of a radio link's limits other than its budget, in the order that it sees them."""
    if games.spec.has_powers:
        mask, gains = games.feasible.mask, games.feasible.pu_gains
        users = 0 if gains is None else gains.shape[2]
        return ([] if mask is None else ["mask"]) + ["interference limit"] * users
    shaping = games.feasible.shaping
    limits = ["soft limit"] * shaping.soft.shape[2] + ["peak limit"] * shaping.peak.shape[2]
    return ["nulls", *limits] if shaping.null.size else limits


def _radio_features(games: Any) -> list[str]:
    # A utility's features are named after the class that defines them, which subclasses share.
    utility = next(cls for cls in type(games.utility).__mro__ if "observed" in vars(cls)).__name__
    names = [*BASIC_FEATURES, *own_limits(games)]
    names += [f"parameter of {utility}"] * len(games.utility.observed(games.budget))
    if games.shared is not None:
        limit = "shared limit on the carrier" if games.shared.per_carrier else "shared limit"
        users = games.shared.shape[0]
        names += [f"load on a {limit}"] * users + [f"use of a {limit}"] * users
    return names


def _convex_features(games: GameBatch) -> list[str]:
    size, limits = games.action_size, 0 if games.shared is None else games.shared.scale.shape[1]
    shared = ["load on a shared limit"] * limits + ["excess of a shared limit"] * limits
    return ["action"] * size + ["slope"] * size + shared


def _strategy_shapes(games: Any) -> list[str]:
    """Such as "3" or "complex 2 x 2". Only a game of the user's has other than real vectors."""
    if not hasattr(games, "template"):
        return [str(games.action_size)]
    players = games.template.players
    shapes = (" x ".join(map(str, shape or (1,))) for shape in players.shapes)
    pairs = zip(shapes, players.is_complex, strict=True)
    return sorted({f"complex {shape}" if is_complex else shape for shape, is_complex in pairs})


def other_meaning(trained: Mapping[str, Any], given: Mapping[str, Any]) -> str | None:
    """How the entries under two labels differ in meaning, by the keys that both have."""
    for key in ("strategy", "antennas", "carriers", "shapes", "links", "features"):
        if key in trained and key in given and trained[key] != given[key]:
            return (
                f"it was trained with {key}={trained[key]!r:.300}, and the scenario has "
                f"{key}={given[key]!r:.300}, so its observations or actions mean something else"
            )
    return None


def joint_space(space: Any, players: int) -> Any:
    """The space of that many players' observations or actions, end to end."""
    label = space.nashgym | {"players": players}
    if isinstance(space, Discrete):
        return _labelled(MultiDiscrete([space.n] * players), label)
    low, high = np.tile(space.low, players), np.tile(space.high, players)
    return _labelled(Box(low, high, dtype=space.dtype.type), label)


def vector_space(space: Any, games: int) -> Any:
    """The space of a vector environment, with a first axis over the games."""
    return _labelled(batch_space(space, games), dict(space.nashgym))
