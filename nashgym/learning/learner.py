"""A Stable-Baselines3 model built from a recipe, with its state as plain arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nashgym.checks import Array
from nashgym.learning.extra import train_extra
from nashgym.learning.modules import CarrierPpoPolicy, CarrierSacPolicy
from nashgym.learning.recipe import SELFISH_REWARDS, Recipe
from nashgym.learning.training_env import TrainingEnv
from nashgym.policies.trained.base import Design, TrainedPolicy
from nashgym.policies.trained.checkpoint import sb3_training
from nashgym.policies.trained.feedforward import FeedforwardPolicy
from nashgym.scenarios.base import Scenario

with train_extra():
    import torch
    from stable_baselines3 import PPO, SAC
    from stable_baselines3.common.logger import Logger

BOUNDS_WEIGHT = 0.3  # see CarrierPpoPolicy.evaluate_actions
SAC_ENTROPY = 0.02  # bits a carrier for each nat, shared among the action's entries
SAC_MEMORY = 100  # steps of every slot


class Learner:
    """Trains in stages. `done` is the number of steps that an earlier run has taken."""

    def __init__(self, scenario: Scenario, recipe: Recipe, done: int = 0) -> None:
        self.recipe, self.env = recipe, TrainingEnv(scenario, recipe)
        core = self.env.core
        parts = core.num_carriers if recipe.network == "carrier" else 1
        self.design = Design(
            recipe.network,
            recipe.observation,
            inputs=core.observation_space.shape[0] // parts,
            outputs=core.action_space.shape[0] // parts,
            width=recipe.width,
            depth=recipe.depth,
            learners=core.num_links if recipe.learners == "independent" else 1,
            squashed=recipe.algorithm == "sac",
        )
        # Game n gets `seed + n`, so nearby seeds would share nearly all their channels.
        channels, weights = np.random.SeedSequence([recipe.seed, done]).generate_state(2, np.uint64)
        self.env.seed(int(channels))
        sample = self.env.reset()[:, : parts * self.design.inputs]
        build = self._ppo if recipe.algorithm == "ppo" else self._sac
        self.model: Any = build(
            {"design": self.design, "sample": sample.reshape(len(sample), parts, -1)},
            {"env": self.env, "gamma": 0.0, "seed": int(weights) % 2**32, "device": "cpu"},
        )
        self.model.num_timesteps = done
        self.model.lr_schedule = lambda _: recipe.learning_rate * max(1 - self._progress(), 0.01)
        self.model.set_logger(Logger(None, []))
        self.env.seed(int(channels))

    @property
    def steps(self) -> int:
        return int(self.model.num_timesteps)

    @property
    def round_size(self) -> int:
        """The steps in one episode of every game, which is also one rollout of PPO."""
        return self.env.num_envs * self.recipe.max_cycles

    def _progress(self) -> float:
        return min(self.steps / self.recipe.steps, 1.0)

    def _mlp(self) -> dict[str, Any]:
        return {"net_arch": [self.recipe.width] * self.recipe.depth, "activation_fn": torch.nn.Tanh}

    def _ppo(self, carrier: dict[str, Any], common: dict[str, Any]) -> PPO:
        recipe, size = self.recipe, self.round_size
        if size < 2:
            raise ValueError("PPO needs 2 steps or more in a rollout: raise games or max_cycles.")
        policy: Any = CarrierPpoPolicy
        options = carrier | {"critic": recipe.baseline == "critic"}
        if recipe.network == "mlp":
            policy = "MlpPolicy"
            options = self._mlp() | {"log_std_init": math.log(recipe.first_noise)}
        bounded = recipe.network == "carrier" and recipe.reward in SELFISH_REWARDS
        model = PPO(
            policy,
            policy_kwargs=options,
            n_steps=recipe.max_cycles,
            batch_size=_nearest_divisor(size, recipe.batch_size),
            n_epochs=recipe.epochs,
            ent_coef=BOUNDS_WEIGHT if bounded else 0.0,
            **common,
        )
        self.env.usual_actions = lambda: model.policy.action_dist.mode().numpy()
        return model

    def _sac(self, carrier: dict[str, Any], common: dict[str, Any]) -> SAC:
        recipe, slots = self.recipe, self.env.num_envs
        is_mlp = recipe.network == "mlp"
        return SAC(
            "MlpPolicy" if is_mlp else CarrierSacPolicy,
            policy_kwargs=self._mlp() if is_mlp else carrier,
            buffer_size=SAC_MEMORY * slots,
            learning_starts=0,
            batch_size=recipe.batch_size,
            gradient_steps=math.ceil(recipe.epochs * slots / recipe.batch_size),
            ent_coef=SAC_ENTROPY / self.env.core.action_space.shape[0],
            target_update_interval=2**62,  # the targets have no part at a discount of 0
            **common,
        )

    def learn(self, until: int, after_round: Callable[[], object]) -> None:
        recipe = self.recipe
        while self.steps < until:
            if isinstance(self.model.policy, CarrierPpoPolicy):
                fall = (recipe.last_noise / recipe.first_noise) ** self._progress()
                self.model.policy.log_std.fill_(math.log(recipe.first_noise * fall))
            self.model.learn(self.round_size, reset_num_timesteps=False, log_interval=None)
            after_round()

    def policy(self) -> TrainedPolicy:
        policy, is_ppo = self.model.policy, self.recipe.algorithm == "ppo"
        training = sb3_training(vars(self.recipe))
        if self.recipe.network == "carrier":
            actor = policy.mlp_extractor.actor if is_ppo else policy.actor.mu
            return FeedforwardPolicy(self.design, actor.arrays(), training)
        if is_ppo:
            layers = [policy.mlp_extractor.policy_net, policy.action_net]
        else:
            layers = [policy.actor.latent_pi, policy.actor.mu]
        arrays = [p.detach().numpy()[None].copy() for layer in layers for p in layer.parameters()]
        weights = dict(zip(FeedforwardPolicy.shapes(self.design), arrays, strict=True))
        return FeedforwardPolicy(self.design, weights, training)

    def _optimisers(self) -> list[torch.optim.Optimizer]:
        policy = self.model.policy
        owners = [policy] if self.recipe.algorithm == "ppo" else [policy.actor, policy.critic]
        return [owner.optimizer for owner in owners]

    def state(self) -> dict[str, Array]:
        """Every network and optimiser, for going on later."""
        tensors = {f"policy/{name}": t for name, t in self.model.policy.state_dict().items()}
        for n, optimiser in enumerate(self._optimisers()):
            for index, moments in optimiser.state_dict()["state"].items():
                tensors |= {f"optimiser{n}/{index}/{name}": t for name, t in moments.items()}
        return {name: tensor.numpy().copy() for name, tensor in tensors.items()}

    def restore(self, state: dict[str, Array]) -> None:
        def part(prefix: str) -> dict[str, torch.Tensor]:
            names = [name for name in state if name.startswith(prefix)]
            return {name.removeprefix(prefix): torch.tensor(state[name]) for name in names}

        self.model.policy.load_state_dict(part("policy/"))
        for n, optimiser in enumerate(self._optimisers()):
            moments: dict[int, dict[str, torch.Tensor]] = {}
            for key, tensor in part(f"optimiser{n}/").items():
                index, name = key.split("/")
                moments.setdefault(int(index), {})[name] = tensor
            optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})


def _nearest_divisor(total: int, wanted: int) -> int:
    """So that no minibatch is a small remainder."""
    divisors = (size for size in range(2, total + 1) if total % size == 0)
    return min(divisors, key=lambda size: abs(math.log(size / wanted)))
