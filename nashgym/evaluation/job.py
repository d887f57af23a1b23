"""An evaluation's settings, and how it plays a batch of episodes in this or another process."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.envs.functions import name_of
from nashgym.evaluation.baselines import relative_distance, solve_baselines
from nashgym.evaluation.rollout import MetricConfig, Record, concatenate, rollout
from nashgym.policies.copies import one_thread_at_a_time
from nashgym.policies.factory import PolicyFactory, label_of
from nashgym.policies.locality import NeedsWholeGame
from nashgym.policies.match import Match, take_seats
from nashgym.policies.randomness import fixed_randomness
from nashgym.scenarios.base import Scenario


class Entry(NamedTuple):
    """One training seed of a named policy."""

    name: str
    factory: PolicyFactory


class BatchResult(NamedTuple):
    records: list[Record]  # one for each policy and training seed
    baselines: dict[str, Array]


@contextmanager
def kept_warnings(kept: list[Warning]) -> Iterator[None]:
    """Warnings travel with a result, since a worker's would otherwise be lost."""
    with one_thread_at_a_time(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    kept += [w.message for w in caught if isinstance(w.message, UserWarning)]


@dataclass(frozen=True)
class EvaluationJob:
    """The checked arguments of `evaluate`. With `opponents`, a policy plays only `own_links`."""

    scenario: Scenario
    seed: int
    options: dict[str, Any]  # those of the environment that were given
    metrics: MetricConfig
    baselines: Sequence[str]
    local: bool
    own_links: Array | None
    opponents: PolicyFactory | None

    def match(self, env: BatchedEnv, policy: Any, opponents: Any) -> Match:
        """The policy and its opponents, seated. Options that it cannot play under are refused."""
        everyone = np.arange(env.num_links)
        links = everyone if self.own_links is None else self.own_links
        own = take_seats(policy, env, links, self.local)
        for seat in own:
            for option in ("observation", "action"):
                given, needed = self.options.get(option), getattr(seat, option)
                if given is not None and needed is not None and given != needed:
                    raise ValueError(
                        f"The policy needs {name_of(needed)!r} {option}s, got {name_of(given)!r}. "
                        f"Leave out {option}=, and each policy gets its own kind."
                    )
            if seat.needs_measurements and env.observation == "payoff":
                raise ValueError(
                    f"The policy {label_of(policy)!r} uses {seat.knows}, which "
                    "observation='payoff' withholds. Of the reference policies, 'bandit' learns "
                    "from payoffs alone."
                )
        if opponents is None:
            return Match(env, own, [])
        rest = np.setdiff1d(everyone, links)
        return Match(env, own, take_seats(opponents, env, rest, self.local, as_opponents=True))

    def options_for(self, match: Match) -> dict[str, Any]:
        """The options of the environment that these seats play in."""
        # A reference policy reads no observation, so it gets the cheapest.
        observation = next((seat.observation for seat in match.own if seat.observation), "local")
        action, *other_actions = {seat.action for seat in match.own}
        # A policy must not choose its partners' actions, and so hold them to one carrier.
        if other_actions or (self.local and self.opponents):
            action = None
        return {"action": action} | self.options | {"observation": observation}

    @contextmanager
    def named_in_errors(self, name: str) -> Iterator[None]:
        """A note keeps an error's type and text, and comes back from a worker with it."""
        try:
            yield
        except Exception as error:
            among = "" if self.opponents is None else " among its opponents"
            error.add_note(f"It was raised while {name!r} played {self.scenario.name}{among}.")
            raise

    def play(
        self, entry: Entry, batches: Sequence[range], after_batch: Callable[[], None] | None = None
    ) -> list[Record]:
        """One instance of a policy meets these batches of episodes, in order."""
        policy, opponents = entry.factory.make(), None
        generators = entry.factory.generators(policy)
        if self.opponents is not None:
            opponents = self.opponents.make()
            generators += self.opponents.generators(opponents)
        records = []
        seed = self.seed, batches[0].start
        with self.named_in_errors(entry.name), fixed_randomness(generators, seed):
            seated = self.match(BatchedEnv(self.scenario, **self.options), policy, opponents)
            options = self.options_for(seated)
            for batch in batches:
                groups = [batch] if seated.batched else [range(n, n + 1) for n in batch]
                env = BatchedEnv(self.scenario, len(groups[0]), **options)
                match = Match(env, seated.own, seated.opponents)
                parts = [self._rollout(match, episodes) for episodes in groups]
                records.append(concatenate(parts, axis=1))
                if after_batch is not None:
                    after_batch()
        return records

    def _rollout(self, match: Match, episodes: range) -> Record:
        while True:
            with suppress(NeedsWholeGame):  # the seat that raises it is centralised from then on
                return rollout(match, self.seed, episodes, self.metrics)

    def run(
        self, batch: range, waiting: Mapping[int, Entry], played: Mapping[int, Record]
    ) -> BatchResult:
        """Play the entries that are waiting, and compare all, by number, with the baselines."""
        by_number = {**played, **{n: self.play(entry, [batch])[0] for n, entry in waiting.items()}}
        records = [by_number[n] for n in sorted(by_number)]
        env = BatchedEnv(self.scenario, **self.options)
        baselines, unique = solve_baselines(env, self.seed, batch, self.baselines)
        for record in records:
            if unique is not None and record.profiles is not None:
                distance = relative_distance(record.profiles[0, :, -1], unique)
                record.samples["distance"] = distance[None]
        if not self.metrics.profiles:
            records = [replace(record, profiles=None) for record in records]
        return BatchResult(records, baselines)
