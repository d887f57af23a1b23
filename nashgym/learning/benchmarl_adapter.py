"""A scenario as a BenchMARL task, on the natively batched TorchRL environment."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import torch
from benchmarl.environments import TaskClass
from torchrl.data import Composite
from torchrl.envs import EnvBase, Transform

from nashgym.envs.core import DEFAULT_SCENARIO
from nashgym.envs.options import OPTIONS, refuse_unknown
from nashgym.learning.torchrl_adapter import GROUP, torchrl_env
from nashgym.policies.lineup import label_of
from nashgym.scenarios.registry import ScenarioLike


def _group_spec(env: EnvBase, key: str) -> Composite:
    """The spec of one of the agents' entries, in one game."""
    agents = env.full_observation_spec_unbatched[GROUP]
    return Composite({GROUP: Composite({key: agents[key].clone()}, shape=agents.shape)})


class BenchMARLTask(TaskClass):
    """What `benchmarl_task` returns. The methods are those that BenchMARL asks of a task."""

    def __init__(
        self, scenario: ScenarioLike, state: bool, transforms: Sequence[Transform], **options: Any
    ) -> None:
        refuse_unknown(options, (*OPTIONS, "opponents", "links"))
        env = torchrl_env(scenario, 1, **options)  # so that a wrong value is refused here
        env.close()
        core = env.core
        logged = {
            key: label_of(value) if callable(value) or (key == "opponents" and value) else value
            for key, value in options.items()
        }
        # The name becomes part of a folder's name, and a scenario's may be a path.
        name = "".join(c if c.isalnum() or c in "-." else "_" for c in core.scenario.name)
        super().__init__(name, logged | {"state": state})
        self.scenario, self.state, self.options = core.scenario, state, options
        self.transforms, self.is_discrete = list(transforms), core.action == "discrete"

    # BenchMARL saves its task with pickle, which cannot store a scenario's lambdas.

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    @staticmethod
    def env_name() -> str:
        return "nashgym"

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], EnvBase]:
        def make_env() -> EnvBase:
            env = torchrl_env(self.scenario, num_envs, state=self.state, **self.options)
            if seed is not None:
                # An experiment gives collection and evaluation the same seed. A draw from torch's
                # generator, which it has seeded too, keeps their games apart and repeatable.
                entropy = np.random.SeedSequence([seed, int(torch.randint(2**62, ()))])
                env.set_seed(int(entropy.generate_state(1, np.uint64)[0]) >> 2)
            return env.to(device)

        return make_env

    def get_env_transforms(self, env: EnvBase) -> list[Transform]:
        return copy.deepcopy(self.transforms)

    def supports_continuous_actions(self) -> bool:
        return not self.is_discrete

    def supports_discrete_actions(self) -> bool:
        return self.is_discrete

    def max_steps(self, env: EnvBase) -> int:
        return int(env.core.max_cycles)

    def has_render(self, env: EnvBase) -> bool:
        return False

    def group_map(self, env: EnvBase) -> dict[str, list[str]]:
        return dict(env.group_map)

    def observation_spec(self, env: EnvBase) -> Composite:
        return _group_spec(env, "observation")

    def info_spec(self, env: EnvBase) -> Composite:
        return _group_spec(env, "info")

    def state_spec(self, env: EnvBase) -> Composite | None:
        return Composite(state=env.full_observation_spec_unbatched["state"]) if self.state else None

    def action_spec(self, env: EnvBase) -> Composite:
        return env.full_action_spec_unbatched

    def action_mask_spec(self, env: EnvBase) -> None:
        return None


def benchmarl_task(
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    *,
    state: bool = False,
    transforms: Sequence[Transform] = (),
    **options: Any,
) -> BenchMARLTask:
    """A task for BenchMARL's `Experiment`. Every game of every environment has its own channels.

    Args:
        scenario: Anything that `get_scenario` takes.
        state: Whether central critics get the global view, and not just all links' observations.
        transforms: TorchRL transforms for each environment, such as an `ObservationNorm`.
        **options: Those of `parallel_env`, and `opponents` and `links` as for `vector_env`. With
            `action="discrete"` the task is a discrete one.
    """
    return BenchMARLTask(scenario, state, transforms, **options)
