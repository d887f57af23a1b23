"""The one rollout loop, and the record of what it measures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from nashgym.checks import Array, whole_number
from nashgym.envs.functions import GameFunction, for_each_game
from nashgym.evaluation import metrics
from nashgym.policies.base import CENTRALISED, UNCHECKED
from nashgym.policies.match import Match
from nashgym.scenarios.base import held_out_rngs
from nashgym.solvers.external_regret import ExternalRegret


class MetricConfig(NamedTuple):
    """What to measure beyond the metrics that are always taken."""

    rounds: Sequence[int]  # those at which every episode's values are kept
    functions: Mapping[str, GameFunction]  # the user's own metrics
    external_regret: bool
    profiles: bool


@dataclass(frozen=True, eq=False)
class Record:
    """What one policy did. `knows`, `training` and `access` are those of its seats."""

    knows: str
    training: str
    access: str
    samples: dict[str, Array]  # (training seeds, episodes)
    curves: dict[str, Array]  # (rounds,), averaged over both
    rounds: list[int] = field(default_factory=list)
    at_rounds: dict[str, Array] = field(default_factory=dict)  # (training seeds, episodes, rounds)
    profiles: Array | None = None  # (training seeds, episodes, rounds, ...); never stored
    deviations: dict[str, Array] = field(default_factory=dict)  # (training seeds, episodes, ...)

    @property
    def num_seeds(self) -> int:
        return len(self.samples["nash_conv"])

    def at_round(self, number: int) -> "Record":
        """The record up to a round: every episode's values if they were kept, else their mean."""
        last = len(self.curves["nash_conv"])
        if whole_number("The round", number) > last:
            raise ValueError(f"Round {number} comes after the last: max_cycles was {last}.")
        if number in self.rounds:
            column = self.rounds.index(number)
            samples = {name: values[..., column] for name, values in self.at_rounds.items()}
        else:
            samples = {
                name: np.full((1, 1), mean[number - 1]) for name, mean in self.curves.items()
            }
        curves = {name: means[:number] for name, means in self.curves.items()}
        return Record(self.knows, self.training, self.access, samples, curves)

    def to_dict(self) -> dict[str, Any]:
        left_out = ("profiles",) if self.deviations else ("profiles", "deviations")
        return {name: value for name, value in vars(self).items() if name not in left_out}

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any], episodes: int) -> "Record":
        """A stored record may lack `training`, `access`, and the values of earlier rounds."""
        rounds = [whole_number("rounds", number) for number in entry.get("rounds", ())]
        record = cls(
            str(entry["knows"]),
            str(entry.get("training", "")),
            str(entry.get("access", UNCHECKED)),
            arrays(entry["samples"], (-1, episodes)),
            arrays(entry["curves"], (-1,)),
            rounds,
            arrays(entry.get("at_rounds", {}), (-1, episodes, len(rounds))),
            deviations={k: np.array(v, float) for k, v in entry.get("deviations", {}).items()},
        )
        for number in (*rounds, len(record.curves["nash_conv"])):  # so that damage shows now
            metrics.relative_nash_conv(record.at_round(number).samples)
        metrics.relative_nash_conv(record.curves)
        return record


def arrays(lists: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Array]:
    return {name: np.array(values, float).reshape(shape) for name, values in lists.items()}


def concatenate(records: Sequence[Record], axis: int) -> Record:
    """Several records as one: of more training seeds (axis 0), or of more episodes (axis 1)."""
    sizes = [record.samples["nash_conv"].size for record in records]

    def merged(part: str, merge: Callable[[list[Array]], Array]) -> dict[str, Array]:
        parts = [getattr(record, part) for record in records]
        return {name: merge([own[name] for own in parts]) for name in parts[0]}

    def joined(parts: list[Any]) -> Array:
        return np.concatenate(parts, axis)

    first = next((record for record in records if record.access == CENTRALISED), records[0])
    return replace(
        first,
        samples=merged("samples", joined),
        curves=merged("curves", lambda means: np.average(means, axis=0, weights=sizes)),
        at_rounds=merged("at_rounds", joined),
        deviations=merged("deviations", joined),
        profiles=None if first.profiles is None else joined([one.profiles for one in records]),
    )


def rollout(match: Match, seed: int, episodes: Sequence[int], config: MetricConfig) -> Record:
    """Play one held-out episode in each of the match's games.

    The record has every round's profile if `config` asks for that, and otherwise the last.
    """
    env = match.env
    match.reset(held_out_rngs(seed, episodes), held_out=True)
    totals, external_regret = metrics.EpisodeTotals(env), ExternalRegret()
    means, kept, profiles = [], [], []
    while not env.truncated:
        match.step()
        penalties = env.last_games.limit_penalties(env.profile, env.payoffs)
        regrets = env.regret(warm_start=True) + penalties
        now = metrics.of_round(env, regrets, match.links)
        totals.add(env, now, penalties)
        table = np.array(list(now.values()))
        means.append(table.sum(axis=1) / env.num_games)
        if env.steps in config.rounds:
            kept.append(table)
        if config.external_regret:
            external_regret.add(
                env.last_games, env.current.last_episode.revision, env.measured, env.payoffs
            )
        if config.profiles or env.truncated:
            profiles.append(env.profile)

    samples = now | totals.metrics(env, regrets, match.links) | {"messages": match.messages()}
    if config.external_regret:
        hindsight = external_regret.regrets() + totals.penalties / env.steps
        samples["external_regret"] = hindsight[:, match.links].sum(axis=1)
    for name, function in config.functions.items():
        samples[name] = for_each_game("metric", function, env.last_games, env.profile, ())
    return Record(
        match.knows,
        match.training,
        match.access,
        {name: np.asarray(values, float)[None] for name, values in samples.items()},
        dict(zip(now, np.transpose(means), strict=True)),
        list(config.rounds),
        dict(zip(now, np.stack(kept, axis=2)[:, None], strict=True)),
        np.stack(profiles, axis=1)[None],
    )
