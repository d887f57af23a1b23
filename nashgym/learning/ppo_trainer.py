"""The learner `model_free` as an algorithm of `train`."""

import copy
from itertools import chain
from typing import Any, ClassVar

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.evaluation.training.task import TrainingTask
from nashgym.learning.ppo import model_free
from nashgym.learning.trainer import SETTINGS, TrainConfig, Trainer
from nashgym.policies.trained.base import MODEL_FREE
from nashgym.scenarios.base import Scenario


class StepCounter:
    """Stands in for a `StepBudget`, and passes everything on to the real one, if there is one."""

    def __init__(self, budget: Any) -> None:
        self.budget, self.spent = budget, 0

    is_open = True

    def rekey(self, _: Any) -> None: ...

    note_impairments = rekey

    def spend(self, steps: int, held_out: bool = False) -> None:
        if self.budget is not None:
            self.budget.spend(steps)
        self.spent += steps

    def note(self, privilege: str) -> None:
        if self.budget is not None:
            self.budget.note(privilege)


class ModelFreeTrainer(Trainer):
    """An iteration is one update. The learner's state stays in its generator, so none is saved."""

    choices: ClassVar = {
        "network": ("incremental",),
        "reward": ("payoff",),
        "observation": ("linear",),
    }
    unused = tuple(sorted(set(SETTINGS) - {"algorithm", "seed", "steps", *choices}))
    training = MODEL_FREE

    @staticmethod
    def defaults(env: BatchedEnv, config: TrainConfig) -> dict[str, Any]:
        return {}

    def __init__(self, scenario: Scenario, config: TrainConfig, steps: int = 0) -> None:
        super().__init__(scenario, config, steps)
        counted = copy.copy(scenario)
        counted.step_budget = counter = StepCounter(self.budget)
        policies = model_free(TrainingTask(counted, config.seed, config.steps))
        # The learner chooses the size of its updates, so the first is made here to measure it.
        self.latest, updated = next(policies), next(policies, None)
        if updated is None:
            raise ValueError(f"model_free needs a step for each link at least, got {config.steps}.")
        self.policies, self.iteration_steps = chain([updated], policies), counter.spent
        self.network = self.latest.config

    @property
    def iterations(self) -> int:
        """The learner ends within its steps."""
        return self.config.steps // self.iteration_steps

    def iterate(self) -> dict[str, float]:
        self.latest = next(self.policies)
        self.steps += self.iteration_steps
        return {}

    def arrays(self) -> dict[str, Array]:
        return self.latest.weights

    def state(self) -> None:
        return None
