"""The leaderboard's section on shared limits: violation beside regret."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

import nashgym
from nashgym.algorithms import Damped
from nashgym.evaluation import export
from nashgym.learning import load_policy
from nashgym.policies.trained.sharing import (
    MARGIN,
    TINY,
    Measurements,
    decode_measurements,
    waterfill,
)

SCENARIO, LEARNER, SEEDS, USERS = "shared-limit-v0", "baseline:shared-limit", 3, 2
REFERENCES = ("pda", "exponential", "optimistic", "blind", "uniform", "equilibrium")
SHARES, TUNING_SEED = [n / 10 for n in range(1, 11)], 1


class FixedDivision(ABC):
    """Plays its best response within the part of each limit that a fixed rule allows it."""

    batched = True

    def setup(self, spec: Any) -> None:
        self.links = spec.links

    @abstractmethod
    def allowed(self, measured: Measurements) -> Any: ...

    def __call__(self, observations: Any) -> Any:
        measured = decode_measurements(observations, USERS)
        powers = waterfill(np, measured.sinr, (self.allowed(measured) / measured.loads).min(axis=2))
        return 2 * powers / powers.shape[1] - 1


class EqualShares(FixedDivision):
    def allowed(self, measured: Measurements) -> Any:
        return (1 - MARGIN) / self.links


class EqualSharesThenSlack(EqualShares):
    """From its second round on, it keeps what it uses and adds an equal share of the slack."""

    def reset(self) -> None:
        self.started = False

    def allowed(self, measured: Measurements) -> Any:
        started, self.started = self.started, True
        own_use = measured.loads * measured.power[..., None]
        slack = 1 - MARGIN - measured.use
        return own_use + slack / self.links if started else super().allowed(measured)


class Proportional(FixedDivision):
    """Scales its own use by the limit over the total use."""

    def allowed(self, measured: Measurements) -> Any:
        return measured.loads * measured.power[..., None] * (1 - MARGIN) / (measured.use + TINY)


FIXED_RULES = {
    "equal shares": EqualShares,
    "equal shares, then of the slack": EqualSharesThenSlack,
    "proportional cuts": Proportional,
}


def evaluate(policies: dict[str, Any], episodes: int, **options: Any) -> Any:
    quick = {"baselines": (), "external_regret": False, "workers": 1}
    return nashgym.evaluate(policies, SCENARIO, episodes, **quick | options)


def best_damping() -> Damped:
    """The share with the least relative NashConv, on channels kept for tuning."""
    policies = {str(share): Damped(share=share) for share in SHARES}
    result = evaluate(policies, 200, seed=TUNING_SEED)
    errors = {n: s["relative_nash_conv"].mean for n, s in result.items()}
    return policies[min(errors, key=errors.__getitem__)]


def board(episodes: int = 500) -> str:
    damping = best_damping()
    policies = {LEARNER: [load_policy(f"{LEARNER}/seed-{n}") for n in range(SEEDS)], **FIXED_RULES}
    policies["first-try PPO"] = f"{LEARNER}-mlp"
    policies |= {f"damped by {damping.share:g}": damping} | {name: name for name in REFERENCES}
    result = evaluate(policies, episodes)
    rows = export.metric_table(result, ["relative_nash_conv", "violation", "sum_rate"])
    return export.as_markdown([rows], []).partition("\n\n")[0].rstrip() + "\n"
