"""The learner `model_free` as an algorithm of `train`."""

from typing import Any, ClassVar

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.learning.ppo import LEARNING_RATE, ModelFreePpo, default_discount
from nashgym.learning.trainer import SETTINGS, TrainConfig, Trainer
from nashgym.policies.trained.base import MODEL_FREE
from nashgym.scenarios.base import Scenario

_USED = {"algorithm", "seed", "steps", "opponents", "discount", "learning_rate"}


class ModelFreeTrainer(Trainer):
    """An iteration is one update."""

    choices: ClassVar = {
        "network": ("incremental",),
        "reward": ("payoff",),
        "observation": ("linear",),
    }
    unused = tuple(sorted(set(SETTINGS) - _USED - set(choices)))
    training = MODEL_FREE

    @staticmethod
    def defaults(env: BatchedEnv, config: TrainConfig) -> dict[str, Any]:
        return {"discount": default_discount(config.opponents), "learning_rate": LEARNING_RATE}

    def __init__(self, scenario: Scenario, config: TrainConfig, steps: int = 0) -> None:
        super().__init__(scenario, config, steps)
        self.ppo = ppo = ModelFreePpo(
            scenario,
            config.seed,
            config.steps,
            config.opponents,
            config.discount,
            config.learning_rate,
        )
        if ppo.iteration_steps > config.steps:
            raise ValueError(f"model_free needs a step for each link at least, got {config.steps}.")
        ppo.steps, self.iteration_steps = steps, ppo.iteration_steps
        self.network, self.module, self.optimisers = ppo.network, ppo.module, [ppo.optimiser]

    @property
    def iterations(self) -> int:
        """The learner ends within its steps."""
        return self.config.steps // self.iteration_steps

    def iterate(self) -> dict[str, float]:
        self.ppo.iterate()
        self.steps = self.ppo.steps
        return {}

    def arrays(self) -> dict[str, Array]:
        return self.ppo.policy().weights
