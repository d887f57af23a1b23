"""What a training run does, and its tuned defaults."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from nashgym.checks import one_of, real_number, whole_number
from nashgym.envs.core import Core
from nashgym.envs.observations import OBSERVATIONS
from nashgym.envs.rewards import REWARDS
from nashgym.policies.reference import REFERENCE
from nashgym.scenarios.base import Scenario

SELFISH_REWARDS = ("rate", "regret")
_MOST_CARRIER_STEPS = {"ppo": 20_000_000, "sac": 5_000_000}  # keeps a default run to minutes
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


SETTINGS = tuple(field.name for field in fields(Recipe))


def tuned_recipe(scenario: Scenario, given: dict[str, Any]) -> Recipe:
    """The `given` settings, and defaults that suit them and the scenario for the rest."""
    for name in given:
        one_of("setting", name, SETTINGS)
    core = Core(scenario)
    # With one power to choose, a selfish link just sends at its most.
    reward = "rate" if core.action_space.shape[0] > 1 else "externality"
    settings: dict[str, Any] = {"reward": reward, "observation": core.observation}
    chosen = Recipe(**settings | given)
    return replace(chosen, **_defaults(core, chosen) | given)


def _defaults(core: Core, chosen: Recipe) -> dict[str, Any]:
    games = core.scenario.game(0).batch
    has_limits = games.limit_use(games.uniform()).size > 0
    is_mimo = core.action_space.shape[0] > core.num_carriers
    slots, batch_size, steps, epochs = 256, 512, 500_000 if is_mimo else 250_000, 2
    settings: dict[str, Any] = {}
    if chosen.reward not in SELFISH_REWARDS and core.num_carriers == 1:
        # Whether to send at all is the main choice, and it takes wide exploration.
        settings = {"first_noise": 0.8, "last_noise": 0.3, "learning_rate": 6e-3, "max_cycles": 8}
        steps, epochs = 2_000_000, 1
    elif chosen.reward not in SELFISH_REWARDS:
        # The first few rounds decide who gets which carrier, so episodes are short.
        settings = {"first_noise": 0.5, "last_noise": 0.25, "learning_rate": 6e-3, "max_cycles": 6}
        slots, batch_size, steps = 512, 1024, 1_500_000
    elif has_limits:
        settings = {"first_noise": 0.3, "learning_rate": 6e-3, "max_cycles": 8, "depth": 3}
        steps, epochs = 2_500_000, 1
    if is_mimo or chosen.observation != "local":
        settings |= {"width": 64, "learning_rate": 3e-3}
    if chosen.network == "mlp":
        settings |= {"baseline": "critic", "width": 64, "depth": 2, "learning_rate": 3e-3}
        epochs = 4
    if chosen.algorithm == "sac":
        settings |= {"learning_rate": 3e-3, "max_cycles": 8}
        slots, batch_size, steps, epochs = 128, 128, 150_000, 1
    # The work in a step grows with the carriers, so many carriers get fewer, smaller batches.
    load = max(core.num_carriers / 8, 1.0)
    steps = min(steps, math.ceil(_MOST_CARRIER_STEPS[chosen.algorithm] / core.num_carriers))
    return settings | {
        "steps": 2 * steps if chosen.learners == "independent" else steps,
        "games": math.ceil(slots / math.sqrt(load) / (1 if chosen.opponents else core.num_links)),
        "batch_size": max(round(batch_size / load), 64),
        "learning_rate": settings.get("learning_rate", Recipe.learning_rate) / math.sqrt(load),
        "epochs": epochs,
    }
