"""What a training run does, and its tuned defaults."""

from dataclasses import dataclass, fields
from typing import Any

from nashgym.checks import one_of, real_number, whole_number
from nashgym.envs.core import Core
from nashgym.envs.observations import OBSERVATIONS
from nashgym.envs.rewards import REWARDS
from nashgym.policies.reference import REFERENCE
from nashgym.scenarios.base import Scenario

SELFISH_REWARDS = ("rate", "regret")
_CHOICES = {
    "reward": REWARDS,
    "observation": OBSERVATIONS,
    "algorithm": ("ppo", "sac"),
    "learners": ("shared", "independent"),
    "network": ("carrier", "mlp"),
    "baseline": ("counterfactual", "critic"),
}


@dataclass(frozen=True)
class Recipe:
    reward: str
    observation: str
    seed: int = 0
    algorithm: str = "ppo"
    learners: str = "shared"
    opponents: str | None = None  # if given, only link 0 learns
    network: str = "carrier"
    baseline: str = "counterfactual"
    steps: int = 1_000_000  # summed over the links that learn
    games: int = 64
    max_cycles: int = 16
    batch_size: int = 512
    epochs: int = 2
    learning_rate: float = 3e-3  # falls linearly to 0
    first_noise: float = 0.4  # the carrier network's exploration under PPO falls geometrically
    last_noise: float = 0.05
    width: int = 32
    depth: int = 2

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            one_of(name, getattr(self, name), known)
        if self.opponents is not None:
            one_of("opponents", self.opponents, REFERENCE)
        least = {"seed": 0, "batch_size": 2}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is int:
                value = whole_number(field.name, value, least.get(field.name, 1))
            elif field.type is float:
                value = real_number(field.name, value, 0, 10, above=True)
            object.__setattr__(self, field.name, value)
        if self.learners == "independent" and self.opponents is not None:
            raise ValueError("With opponents only link 0 learns: leave out independent learners.")
        if self.learners == "independent" and self.network == "mlp":
            raise ValueError("Independent learners need the carrier network, got 'mlp'.")
        if self.algorithm == "sac" and self.baseline != "critic":
            raise ValueError(f"SAC learns from its critics, got baseline {self.baseline!r}.")


SETTINGS = tuple(field.name for field in fields(Recipe))


def tuned_recipe(scenario: Scenario, given: dict[str, Any]) -> Recipe:
    """The `given` settings, and defaults that suit them and the scenario for the rest."""
    for name in given:
        one_of("setting", name, SETTINGS)
    core = Core(scenario)
    settings: dict[str, Any] = {
        # On one carrier, a selfish link just sends at full power.
        "reward": "rate" if core.action_space.shape[0] > 1 else "externality",
        "observation": core.observation,
    }
    if given.get("network") == "mlp":
        settings |= {"baseline": "critic", "width": 64, "epochs": 4}
    if given.get("algorithm") == "sac":
        settings |= {"baseline": "critic"}
    return Recipe(**settings | given)
