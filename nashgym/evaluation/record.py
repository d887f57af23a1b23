"""What one policy did in an evaluation, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nashgym.checks import Array, whole_number
from nashgym.evaluation.metrics import payoff_scale
from nashgym.evaluation.statistics import bootstrap


class Curve(NamedTuple):
    means: Array  # at every round
    rounds: list[int]  # those at which the interval is known
    lows: list[float]
    highs: list[float]


@dataclass(frozen=True, eq=False)
class Record:
    knows: str
    samples: dict[str, Array]  # (training seeds, episodes)
    curves: dict[str, Array]  # (steps,), averaged over both
    stream: int  # of the resampling of its training seeds
    training: str = ""
    rounds: list[int] = field(default_factory=list)
    at_rounds: dict[str, Array] = field(default_factory=dict)  # (training seeds, episodes, rounds)
    profiles: Array | None = None  # (training seeds, episodes, steps, ...); never stored

    def at_round(self, number: int) -> dict[str, Array]:
        """Samples of that round: every episode's if they were kept, and otherwise their mean."""
        last = len(self.curves["nash_conv"])
        if whole_number("The round", number) > last:
            raise ValueError(f"Round {number} comes after the last: max_cycles was {last}.")
        if number in self.rounds:
            column = self.rounds.index(number)
            return {name: values[..., column] for name, values in self.at_rounds.items()}
        return {name: np.full((1, 1), values[number - 1]) for name, values in self.curves.items()}

    def convergence(self) -> Curve:
        """Relative NashConv over the rounds."""
        with np.errstate(divide="ignore", invalid="ignore"):
            means = self.curves["nash_conv"] / payoff_scale(self.curves)
        samples = {str(number): self.at_round(number) for number in self.rounds}
        pairs = {key: (own["nash_conv"], payoff_scale(own)) for key, own in samples.items()}
        ends = [one.estimate() for one in bootstrap(pairs, self.stream).values()] if pairs else []
        return Curve(means, self.rounds, [e.low for e in ends], [e.high for e in ends])

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "profiles"}

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any], episodes: int, place: int) -> "Record":
        """Files without a `stream` used the policy's `place`, and kept only the last round."""
        rounds = [whole_number("rounds", number) for number in entry.get("rounds", ())]
        return cls(
            str(entry["knows"]),
            arrays(entry["samples"], (-1, episodes)),
            arrays(entry["curves"], (-1,)),
            whole_number("stream", entry.get("stream", place), 0),
            str(entry.get("training", "")),
            rounds,
            arrays(entry.get("at_rounds", {}), (-1, episodes, len(rounds))),
        )


def arrays(lists: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Array]:
    return {name: np.array(values, float).reshape(shape) for name, values in lists.items()}
