"""The TorchRL environment, whose batch dimension is the games of one `BatchedEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from nashgym.checks import Array
from nashgym.envs.core import DEFAULT_SCENARIO, BatchedEnv
from nashgym.envs.streams import Generators, generators
from nashgym.policies.opponents import HasOpponents
from nashgym.scenarios.registry import ScenarioLike

GROUP = "agents"
_ENDS = ("done", "terminated", "truncated")


def _spec(space: Any, leading: tuple[int, ...]) -> Any:
    if isinstance(space, Discrete):
        return Categorical(int(space.n), shape=leading)
    shape = (*leading, *space.shape)
    return Bounded(float(space.low[0]), float(space.high[0]), shape, dtype=torch.float32)


def _tensor(values: Array) -> torch.Tensor:
    """A copy, since TorchRL writes into its tensors and the core keeps some of its arrays."""
    return torch.from_numpy(np.array(values, np.float32))


class TorchRLEnv(HasOpponents, EnvBase):
    """What `torchrl_env` returns. Its `core` is the `BatchedEnv` that it steps."""

    def __init__(
        self, core: BatchedEnv, state: bool, opponents: Any, links: Sequence[int] | None
    ) -> None:
        super().__init__(device="cpu", batch_size=(core.num_games,))
        self.core, self.has_state = core, state
        self._seat(opponents, links)
        self.group_map = {GROUP: [f"link_{link}" for link in self.links]}
        self._seeded_generators: Generators | None = None
        games, agents = (core.num_games,), (core.num_games, len(self.links))

        def grouped(**specs: Any) -> Composite:
            return Composite({GROUP: Composite(specs, shape=agents)}, shape=games)

        offered = {
            "rate": core.spec.has_rates,
            "payoff": core.spec.payoff != "rate",
            "cost": core.spec.has_shared_limits,
        }
        info = {key: Unbounded((*agents, 1)) for key, is_offered in offered.items() if is_offered}
        observations = grouped(
            observation=_spec(core.observation_space, agents), info=Composite(info, shape=agents)
        )
        if state:
            observations["state"] = _spec(core.state_space, games)
        self.observation_spec = observations
        self.action_spec = grouped(action=_spec(core.action_space, agents))
        self.reward_spec = grouped(reward=Unbounded((*agents, 1)))
        ends = {key: Categorical(2, (*games, 1), dtype=torch.bool) for key in _ENDS}
        self.done_spec = Composite(ends, shape=games)

    def _set_seed(self, seed: int | None) -> None:
        self._seeded_generators = None if seed is None else generators(seed, self.core.num_games)

    def _reset(self, tensordict: TensorDictBase | None = None, **options: Any) -> TensorDict:
        wanted = None if tensordict is None else tensordict.get("_reset", None)
        if wanted is not None and not wanted.all():
            raise ValueError('The games of a batch reset together; "_reset" must be all True.')
        self._apply_reset_options({**options, **(options.get("options") or {})})
        if options.get("seed") is not None:
            self._set_seed(options["seed"])
        rngs, self._seeded_generators = self._seeded_generators, None
        return self._results(self.match.reset(rngs))

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        core, match = self.core, self.match
        shape = (core.num_games, len(match.links), *core.action_space.shape)
        actions = tensordict.get((GROUP, "action"), None)
        actions = None if actions is None else actions.detach().cpu().numpy()
        observations, rewards = match.step(core.action_map.check(actions, shape))
        return self._results(observations, reward=_tensor(match.own_part(rewards)[..., None]))

    def _results(self, observations: Array, **own: torch.Tensor) -> TensorDict:
        core, observations = self.core, self.match.own_part(observations)
        shape, outcomes = observations.shape[:2], self.match.outcomes()
        info = {key: _tensor(values[..., None]) for key, values in outcomes.items()}
        entries = {"observation": _tensor(observations), "info": TensorDict(info, shape), **own}
        results = {GROUP: TensorDict(entries, shape)}
        for key in _ENDS:
            results[key] = torch.full((core.num_games, 1), core.truncated and key != "terminated")
        if self.has_state:
            results["state"] = _tensor(core.state())
        return TensorDict(results, self.batch_size, device=self.device)

    def close(self, **kwargs: Any) -> None:
        self._release_opponents()
        super().close(**kwargs)


def torchrl_env(
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    num_games: int = 256,
    *,
    state: bool = False,
    opponents: Any = None,
    links: Sequence[int] | None = None,
    **options: Any,
) -> TorchRLEnv:
    """A TorchRL environment that steps many games in one call. Its links are the group "agents".

    All games are truncated after `max_cycles` steps, and a reset of only some is refused. After
    `set_seed(s)`, the next reset gives game n the seed `s + n`.

    Args:
        scenario: Anything that `get_scenario` takes.
        num_games: How many games are played at once, which is the batch size.
        state: Whether to add the global view, for a central critic, under the key "state".
        opponents, links: As for `vector_env`. The group then has only the played links.
        **options: Those of `parallel_env`, such as `reward`, `action` and `max_cycles`.
    """
    return TorchRLEnv(BatchedEnv(scenario, num_games, **options), state, opponents, links)
