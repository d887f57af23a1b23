"""The settings of a training run, and what `train` needs from a training algorithm."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import torch

from nashgym import limits
from nashgym.checks import Array, one_of, real_number, whole_number
from nashgym.envs.core import BatchedEnv
from nashgym.envs.observations import OBSERVATIONS
from nashgym.envs.rewards import REWARDS
from nashgym.policies.reference import REFERENCE
from nashgym.policies.trained.base import NetworkConfig, TrainedPolicy, observation_label
from nashgym.policies.trained.checkpoint import NETWORKS, weight_shapes
from nashgym.scenarios.base import Scenario
from nashgym.step_budget import current_budget

_CHOICES: dict[str, Collection[str]] = {
    "reward": REWARDS,
    "observation": OBSERVATIONS,
    "learners": ("shared", "independent"),
    "network": NETWORKS,
    "baseline": ("counterfactual", "critic"),
}
_INTEGER_RANGES = {
    "seed": (0, None),
    "steps": (1, limits.MAX_TRAINING_STEPS),
    "games": (1, limits.MAX_GAMES),
    "max_cycles": (1, limits.MAX_CYCLES),
    "batch_size": (2, limits.MAX_BATCH_SIZE),
    "epochs": (1, limits.MAX_EPOCHS),
    "width": (1, limits.MAX_WIDTH),
    "depth": (1, limits.MAX_DEPTH),
}


@dataclass(frozen=True)
class TrainConfig:
    """The settings that `train` describes.

    A field that a checkpoint lacks gets its default. So a new field's default must change nothing.
    """

    reward: str
    observation: str
    seed: int = 0
    algorithm: str = "ppo"
    learners: str = "shared"
    opponents: str | None = None
    network: str = "carrier"
    baseline: str = "counterfactual"
    steps: int = 1_000_000
    games: int = 64
    max_cycles: int = 16
    batch_size: int = 512
    epochs: int = 2
    learning_rate: float = 3e-3
    first_noise: float = 0.4
    last_noise: float = 0.05
    width: int = 32
    depth: int = 2
    discount: float = 0.0
    also: tuple[str, ...] = ()
    spread_db: float = 0.0

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            one_of(name, getattr(self, name), known)
        if self.opponents is not None:
            one_of("opponents", self.opponents, REFERENCE)
        also = (self.also,) if isinstance(self.also, str) else self.also
        if not (isinstance(also, list | tuple) and all(isinstance(name, str) for name in also)):
            raise ValueError(f"also must list scenarios' names or paths, got {also!r:.60}.")
        whole_number("the number of scenarios in also", len(also), 0, limits.MAX_TRAINING_SCENARIOS)
        checked: dict[str, object] = {
            "discount": real_number("discount", self.discount, 0, 0.9999),
            "spread_db": real_number("spread_db", self.spread_db, 0, 40),
            "also": tuple(also),
        }
        for name, (least, most) in _INTEGER_RANGES.items():
            checked[name] = whole_number(name, getattr(self, name), least, most)
        for name in ("learning_rate", "first_noise", "last_noise"):
            checked[name] = real_number(name, getattr(self, name), 0, 10, above=True)
        vars(self).update(checked)
        if self.learners == "independent" and self.opponents is not None:
            raise ValueError("With opponents only link 0 learns: leave out independent learners.")
        if self.learners == "independent" and self.network != "carrier":
            raise ValueError(
                f"Independent learners need the carrier network, got {self.network!r}."
            )


SETTINGS = tuple(field.name for field in fields(TrainConfig))


class Trainer(ABC):
    """Trains in iterations. A new algorithm is a subclass with an entry in `training.TRAINERS`.

    Attributes:
        choices: The values that it allows for some settings. A sole value is also the default.
        unused: The settings that mean nothing to it, and so are refused.
        steps: Agent steps so far, with those of the run that it resumes.
        iteration_steps: The agent steps in one call of `iterate`.
        network, training: Its policy's configuration, and how that is trained, in a few words.
        module, optimisers: What a checkpoint stores and a resumed run restores.
        budget: In a training benchmark, what its steps count against.
    """

    choices: ClassVar[Mapping[str, tuple[str, ...]]]
    unused: ClassVar[tuple[str, ...]]
    iteration_steps: int
    network: NetworkConfig
    training: str
    module: torch.nn.Module
    optimisers: list[torch.optim.Optimizer]

    def __init__(self, scenario: Scenario, config: TrainConfig, steps: int = 0) -> None:
        self.scenario, self.config, self.steps = scenario, config, steps
        self.budget = current_budget(scenario)

    @staticmethod
    @abstractmethod
    def defaults(env: BatchedEnv, config: TrainConfig) -> dict[str, Any]:
        """Defaults that suit the environment and the settings in `config` that the user chose."""

    @abstractmethod
    def iterate(self) -> dict[str, float]:
        """Train for `iteration_steps` steps, add them to `steps`, and return values to log."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """A copy of the policy's weights as they are now."""

    def policy(self) -> TrainedPolicy:
        policy = NETWORKS[self.config.network](self.network, self.arrays(), self.training)
        policy.trained_on = self.label
        return policy

    @cached_property
    def label(self) -> dict[str, Any]:
        return observation_label(self.scenario, self.config.observation)

    @property
    def iterations(self) -> int:
        """In the whole run."""
        return math.ceil(self.config.steps / self.iteration_steps)

    @property
    def progress(self) -> float:
        return min(self.steps / self.config.steps, 1.0)

    def learning_rate_at(self, steps: int) -> float:
        """It falls linearly, to a floor of a hundredth of its first value."""
        return self.config.learning_rate * max(1 - steps / self.config.steps, 0.01)

    def state(self) -> dict[str, Array]:
        """The arrays of a checkpoint's "trainer" file, which `restore` takes."""
        tensors = {f"policy/{name}": tensor for name, tensor in self.module.state_dict().items()}
        for n, optimiser in enumerate(self.optimisers):
            for index, moments in optimiser.state_dict()["state"].items():
                tensors |= {f"optimiser{n}/{index}/{name}": t for name, t in moments.items()}
        return {name: tensor.numpy().copy() for name, tensor in tensors.items()}

    def restore(self, state: dict[str, Array]) -> None:
        def part(prefix: str) -> dict[str, torch.Tensor]:
            names = [name for name in state if name.startswith(prefix)]
            return {name.removeprefix(prefix): torch.tensor(state[name]) for name in names}

        self.module.load_state_dict(part("policy/"))
        for n, optimiser in enumerate(self.optimisers):
            moments = {}
            for index, weight in enumerate(optimiser.param_groups[0]["params"]):
                if own := part(f"optimiser{n}/{index}/"):  # a weight without a gradient has none
                    adam = {"step": (), "exp_avg": weight.shape, "exp_avg_sq": weight.shape}
                    if {name: tensor.shape for name, tensor in own.items()} != adam:
                        raise ValueError("The optimiser's state is not Adam's for these weights.")
                    moments[index] = own
            optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})


def check_memory(network: NetworkConfig, activations: int) -> None:
    """Refuse settings that are each within their limit, but together fill the memory."""
    weights = network.learners * sum(map(math.prod, weight_shapes(network).values()))
    if weights > limits.MAX_WEIGHTS:
        raise ValueError(
            f"The networks would have {weights:,} weights, above the limit of "
            f"{limits.MAX_WEIGHTS:,}. Lower width or depth."
        )
    if activations > limits.MAX_ROLLOUT_ENTRIES:
        raise ValueError(
            f"Training would hold {activations:,} numbers at once, above the limit of "
            f"{limits.MAX_ROLLOUT_ENTRIES:,}. Lower games, max_cycles, batch_size or width."
        )
