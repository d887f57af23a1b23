"""The rule's arithmetic, written once for NumPy arrays and torch tensors.

Each round a link filters its measured SINR (signal to interference and noise ratio), finds its best
response to that estimate, and plays

    nearest feasible (x + a * gap + b * last move + c * last gap),  gap = best response - x.

A small network sets a, b, c and the filter's weight for each carrier. Whatever it sets, links that
have come to rest at an equilibrium stay there.

Arrays are (rows, carriers, entries). A carrier's entries are a Hermitian matrix as a vector, which
is one number for one antenna. Ratios are on the observations' log scale, and the unit of power is
the budget a carrier.
"""

from typing import Any, Protocol

import numpy as np

from nashgym.checks import Array
from nashgym.policies.trained.network import Shapes, Weights
from nashgym.policies.trained.rule.cues import CUES, Situation, describe

GAINS = 4  # a, b, c and the filter's weight
MEMORY = 12  # numbers a carrier that the network passes to itself in the next round
INPUTS, OUTPUTS = CUES + MEMORY, GAINS + MEMORY


class Links(Protocol):
    """The links' own problems, one a row."""

    def respond(self, sinr: Any) -> Any: ...

    def project(self, x: Any) -> Any: ...


def rule_shapes(width: int, depth: int) -> Shapes:
    shapes: Shapes = {"first.weight": (width, INPUTS), "first.bias": (width,)}
    for n in range(depth):
        shapes |= {f"own{n}.weight": (width, width), f"own{n}.bias": (width,)}
        shapes |= {f"pool{n}.weight": (width, width)}
    return shapes | {"last.weight": (OUTPUTS, width), "last.bias": (OUTPUTS,)}


def _network(weights: Weights, x: Any, shares: Any) -> Any:
    """Every carrier passes through the same layers, which also see a mean over those in use."""

    def layer(name: str, x: Any) -> Any:
        flat = x.reshape(-1, x.shape[-1]) @ weights[f"{name}.weight"].T
        return flat.reshape(*x.shape[:2], -1)

    x = (layer("first", x) + weights["first.bias"]).clip(0)
    for n in range(sum(name.startswith("pool") for name in weights)):
        common = layer(f"pool{n}", shares[:, None] @ x) + weights[f"own{n}.bias"]
        x = x + (layer(f"own{n}", x) + common).clip(0)
    return layer("last", x) + weights["last.bias"]


class Update:
    """The memory of some links through one episode.

    Args:
        snr, sinr: The first observation.
        x: The powers at which the episode starts.
    """

    arrays: Any = np  # the module of the arrays' functions

    @staticmethod
    def plain(array: Any) -> Array:
        return array

    def __init__(self, weights: Weights, snr: Any, sinr: Any, x: Any) -> None:
        xp, self.weights, self.rounds = self.arrays, weights, 0
        self.snr, self.sinr, self.x = snr, sinr, x
        self.surprise = self.gap = self.move = self.doubt = xp.zeros_like(x)
        self.memory = xp.zeros((*x.shape[:2], MEMORY), dtype=x.dtype)

    def step(self, snr: Any, measured: Any, links: Links) -> Any:
        """The next powers."""
        xp, drift = self.arrays, snr - self.snr
        self.rounds += 1
        surprise = measured - (self.sinr + drift)
        sinr = measured - self.doubt * surprise
        gap = links.respond(sinr) - self.x
        seen = (snr, sinr, drift, surprise, self.surprise, self.x, gap, self.gap, self.move)
        cues, shares = map(xp.asarray, describe(Situation(*map(self.plain, seen)), self.rounds))
        outputs = xp.tanh(_network(self.weights, xp.concatenate([cues, self.memory], -1), shares))
        a, b, c, self.doubt = (outputs[..., n : n + 1] for n in range(GAINS))
        x = links.project(self.x + 2 * (1 + a) * gap + 2 * b * self.move + c * self.gap)
        self.snr, self.sinr, self.surprise, self.gap = snr, sinr, surprise, gap
        self.move, self.x, self.memory = x - self.x, x, outputs[..., GAINS:]
        return x
