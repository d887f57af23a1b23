"""PPO (Schulman et al., 2017) and SAC (Haarnoja et al., 2018), from Stable-Baselines3.

Under the counterfactual baseline, link i learns from the difference reward

    r_i(a_i, a_-i) - r_i(b_i, a_-i),

where a is what the links played and b_i is link i's baseline action, which does not depend on its
exploration in that round. So the expected gradient is unchanged, and PPO needs no critic.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.envs.rewards import REWARDS
from nashgym.games.radio import as_radio
from nashgym.learning.sb3_policies import CarrierModule, CarrierPpoPolicy, CarrierSacPolicy
from nashgym.learning.trainer import TrainConfig, Trainer, check_memory
from nashgym.learning.vec_env import Infos, SharedPolicyVecEnv
from nashgym.policies.trained.base import NetworkConfig, sb3_training
from nashgym.policies.trained.checkpoint import weight_shapes
from nashgym.scenarios.base import Scenario
from nashgym.step_budget import COUNTERFACTUAL

SELFISH_REWARDS = ("payoff", "rate", "regret")
MAX_CARRIER_STEPS = {"ppo": 20_000_000, "sac": 5_000_000}  # keeps a default run to minutes
BOUNDS_WEIGHT = 0.3  # see CarrierPpoPolicy
# With a thousand entries in an action, PPO's ratio of likelihoods can overflow and make the weights
# NaN. An update stops at this KL divergence, which is far above any that learning needs.
MAX_KL = 1e6
SAC_ENTROPY = 0.02  # bits a carrier for each nat, shared among the action's entries
SAC_BUFFER_STEPS = 100  # the replay buffer holds this many steps of every slot


class SB3Trainer(Trainer):
    """An iteration is one episode of every game, which is also one rollout of PPO."""

    choices: ClassVar = {"network": ("carrier", "mlp")}
    unused = ("also", "spread_db")

    @staticmethod
    def defaults(core: BatchedEnv, config: TrainConfig) -> dict[str, Any]:
        games, carriers = core.scenario.sample, core.num_carriers
        is_mimo = core.action_shape[2] > carriers
        slots, batch_size, steps, epochs = 256, 512, 500_000 if is_mimo else 250_000, 2
        learning_rate, settings = 3e-3, dict[str, Any]()
        if config.reward not in SELFISH_REWARDS and carriers == 1:
            # Whether to send at all is the main choice, and it takes wide exploration.
            settings = {"first_noise": 0.8, "last_noise": 0.3, "max_cycles": 8}
            learning_rate, steps, epochs = 6e-3, 2_000_000, 1
        elif config.reward not in SELFISH_REWARDS:
            # The first few rounds decide who gets which carrier, so episodes are short.
            settings = {"first_noise": 0.5, "last_noise": 0.25, "max_cycles": 6}
            learning_rate, slots, batch_size, steps = 6e-3, 512, 1024, 1_500_000
        elif core.spec.has_rates and as_radio(games).feasible.limit_use(games.uniform()).size:
            # The links have interference limits of their own.
            settings = {"first_noise": 0.3, "max_cycles": 8, "depth": 3}
            learning_rate, steps, epochs = 6e-3, 2_500_000, 1
        if is_mimo or config.observation != "local":
            learning_rate, settings["width"] = 3e-3, 64
        if config.discount:
            settings |= {"baseline": "critic", "max_cycles": 64}
        if config.network == "mlp" or not _is_by_carrier(core, config):
            settings |= {"network": "mlp", "baseline": "critic", "width": 64, "depth": 2}
            learning_rate, epochs = 3e-3, 4
        if _may_save_power(core, config):  # it explores on the scale of one carrier's power
            share = 1 / carriers ** (0.5 if is_mimo else 1)
            settings |= {"first_noise": 0.4 * share, "last_noise": 0.05 * share}
            learning_rate = 1e-3
        if config.algorithm == "sac":
            settings["max_cycles"] = 64 if config.discount else 8
            learning_rate, slots, batch_size, steps, epochs = 3e-3, 128, 128, 150_000, 1
        # The work in a step grows with the carriers, so many carriers get fewer, smaller batches.
        load, learning_links = max(carriers / 8, 1.0), 1 if config.opponents else core.num_links
        steps = min(steps, math.ceil(MAX_CARRIER_STEPS[config.algorithm] / carriers))
        _refuse_unused_noise(config, settings)
        return settings | {
            "steps": 2 * steps if config.learners == "independent" else steps,
            "games": math.ceil(slots / math.sqrt(load) / learning_links),
            "batch_size": max(round(batch_size / load), 64),
            "learning_rate": learning_rate / math.sqrt(load),
            "epochs": epochs,
        }

    def __init__(self, scenario: Scenario, config: TrainConfig, steps: int = 0) -> None:
        super().__init__(scenario, config, steps)
        core = BatchedEnv(scenario, observation=config.observation)
        if config.network == "carrier" and not _is_by_carrier(core, config):
            raise ValueError("This observation is not laid out by carrier: use network 'mlp'.")
        if config.baseline == "counterfactual" and config.discount:
            raise ValueError(
                "The counterfactual baseline replays one round, so it needs a discount of 0: use "
                "baseline 'critic'."
            )
        parts = core.num_carriers if config.network == "carrier" else 1
        self.network = NetworkConfig(
            config.network,
            config.observation,
            inputs=core.observation_space.shape[0] // parts,
            outputs=core.action_space.shape[0] // parts,
            width=config.width,
            depth=config.depth,
            learners=core.num_links if config.learners == "independent" else 1,
            squashed=config.algorithm == "sac",
        )
        slots = config.games * (1 if config.opponents else core.num_links)
        is_ppo, self.iteration_steps = config.algorithm == "ppo", slots * config.max_cycles
        kept = self.iteration_steps if is_ppo else slots * SAC_BUFFER_STEPS
        batch = max(slots, min(config.batch_size, kept) if is_ppo else config.batch_size)
        activations = kept * self.network.inputs + batch * config.width * config.depth
        check_memory(self.network, parts * activations)
        self.env, self.training = TrainingEnv(scenario, config), sb3_training(vars(config))
        # Game n gets `seed + n`, so nearby seeds would share nearly all their channels.
        seeds = np.random.SeedSequence([config.seed, steps]).generate_state(2, np.uint64)
        env_seed, model_seed = map(int, seeds)
        self.env.seed(env_seed)
        rows = self.env.reset()[:, : core.observation_space.shape[0]]
        sample = rows.reshape(slots, parts, -1)
        options: dict[str, Any] = {"make_network": partial(CarrierModule, self.network, sample)}
        if config.network == "mlp":
            options = {"net_arch": [config.width] * config.depth, "activation_fn": torch.nn.Tanh}
        common = {"env": self.env, "gamma": config.discount, "seed": model_seed % 2**32}
        build = self._ppo if is_ppo else self._sac
        self.model: Any = build(options, common | {"device": "cpu"})
        policy: Any = self.model.policy
        owners = [policy] if is_ppo else [policy.actor, policy.critic]
        self.module, self.optimisers = policy, [owner.optimizer for owner in owners]
        if _may_save_power(core, config):
            self._start_below_the_budget()
        self.model.num_timesteps = steps
        self.model.lr_schedule = lambda _: self.learning_rate_at(self.model.num_timesteps)
        self.model.set_logger(Logger(None, []))
        self.env.seed(env_seed)

    def _start_below_the_budget(self) -> None:
        """Start at half power: above the budget, actions are shrunk and power has no gradient."""
        games, last = self.env.core.games, self._actor_layers()[-1]
        start = games.encode(games.uniform() / 2).reshape(-1, self.network.outputs).mean(0)
        start = np.arctanh(start.clip(-0.999, 0.999)) if self.network.squashed else start
        is_mlp = self.config.network == "mlp"
        for bias in [last.bias] if is_mlp else [own["last.bias"] for own in last.weights]:
            bias.data[:] = torch.tensor(start)
        if isinstance(self.module, CarrierPpoPolicy):
            self.module.min_action = -1.0

    def _actor_layers(self) -> list[Any]:
        """The modules that give the mean action, in order. A carrier network is one module."""
        policy = self.model.policy
        if self.config.algorithm == "sac":
            return [policy.actor.latent_pi, policy.actor.mu]
        if self.config.network == "mlp":
            return [policy.mlp_extractor.policy_net, policy.action_net]
        return [policy.mlp_extractor.actor]

    def _ppo(self, options: dict[str, Any], common: dict[str, Any]) -> PPO:
        config, size = self.config, self.iteration_steps
        if size < 2:
            raise ValueError("PPO needs 2 steps or more in a rollout: raise games or max_cycles.")
        if is_mlp := config.network == "mlp":
            options["log_std_init"] = math.log(config.first_noise)
        else:
            options["has_critic"] = config.baseline == "critic"
        model = PPO(
            "MlpPolicy" if is_mlp else CarrierPpoPolicy,
            policy_kwargs=options,
            n_steps=config.max_cycles,
            batch_size=_nearest_divisor(size, config.batch_size),
            n_epochs=config.epochs,
            target_kl=MAX_KL,
            **common,
        )
        if isinstance(model.policy, CarrierPpoPolicy) and config.reward in SELFISH_REWARDS:
            model.policy.bounds_weight = BOUNDS_WEIGHT
        self.env.mean_actions = lambda: model.policy.action_dist.mode().numpy()
        return model

    def _sac(self, options: dict[str, Any], common: dict[str, Any]) -> SAC:
        config, slots = self.config, self.env.num_envs
        return SAC(
            "MlpPolicy" if config.network == "mlp" else CarrierSacPolicy,
            policy_kwargs=options,
            buffer_size=SAC_BUFFER_STEPS * slots,
            learning_starts=0,
            batch_size=config.batch_size,
            gradient_steps=math.ceil(config.epochs * slots / config.batch_size),
            ent_coef=SAC_ENTROPY / self.env.core.action_space.shape[0],
            target_update_interval=1 if config.discount else 2**62,  # unused at discount 0
            **common,
        )

    def iterate(self) -> dict[str, float]:
        config, logged = self.config, self.model.logger.name_to_value
        if isinstance(self.model.policy, CarrierPpoPolicy):
            decay = (config.last_noise / config.first_noise) ** self.progress
            self.model.policy.log_std.fill_(math.log(config.first_noise * decay))
        self.model.learn(self.iteration_steps, reset_num_timesteps=False, log_interval=None)
        self.steps = int(self.model.num_timesteps)
        return {name: float(value) for name, value in logged.items()}

    def arrays(self) -> dict[str, Array]:
        layers = self._actor_layers()
        if self.config.network == "carrier":
            return dict(layers[-1].arrays())
        arrays = [p.detach().numpy()[None].copy() for one in layers for p in one.parameters()]
        return dict(zip(weight_shapes(self.network), arrays, strict=True))


def _refuse_unused_noise(config: TrainConfig, defaults: dict[str, Any]) -> None:
    """SAC learns its noise from the start, and so does the MLP under PPO from `first_noise` on."""
    if config.algorithm == "sac":
        learner, unused = "SAC", ["first_noise", "last_noise"]
    else:
        learner, unused = "The mlp network", ["last_noise"] if "network" in defaults else []
    for name in unused:
        if getattr(config, name) not in (getattr(TrainConfig, name), defaults.get(name)):
            raise ValueError(f"{learner} learns its own noise, so it has no use for {name}.")


def _is_by_carrier(core: BatchedEnv, config: TrainConfig) -> bool:
    """Whether the observation is one block of features for each carrier."""
    if config.observation == "graph":
        return core.num_carriers == 1
    return config.observation != "payoff"


def _may_save_power(core: BatchedEnv, config: TrainConfig) -> bool:
    """Whether links are paid by a utility under which they may leave power unused."""
    is_general = core.spec.has_rates and core.spec.payoff == "general"
    return is_general and config.reward in ("payoff", "regret")


def _nearest_divisor(total: int, wanted: int) -> int:
    """A minibatch size near `wanted` that leaves no small remainder."""
    small = [size for size in range(1, math.isqrt(total) + 1) if total % size == 0]
    divisors = sorted({*small, *(total // size for size in small)} - {1})
    return min(divisors, key=lambda size: abs(math.log(size / wanted)))


class TrainingEnv(SharedPolicyVecEnv):
    """The environment that `train` gives SB3: one slot for each link that learns.

    An independent learner's observation ends with its link's number. Rewards are per carrier, and
    are multiplied by `1 - discount`, which keeps returns at the size of one reward.

    Attributes:
        mean_actions: Gives the latest actions without their exploration, as the counterfactual
            baseline. If it is None, the baseline is each link's last strategy, which stays valid
            in a replay buffer while the policy changes.
    """

    def __init__(self, scenario: Scenario, config: TrainConfig) -> None:
        options = {name: getattr(config, name) for name in ("reward", "observation", "max_cycles")}
        super().__init__(scenario, config.games, opponents=config.opponents, **options)
        core, space = self.core, self.core.observation_space
        self.shows_link_number = config.learners == "independent" and core.num_links > 1
        if self.shows_link_number:
            low, high = np.append(space.low, 0), np.append(space.high, core.num_links)
            space = Box(low.astype(np.float32), high.astype(np.float32))
        VecEnv.__init__(self, core.num_games * len(self.links), space, core.action_space)
        self.discount = config.discount
        self.counterfactual = config.baseline == "counterfactual"
        self.mean_actions: Callable[[], Array] | None = None

    def _slot_observations(self, observations: Array) -> Array:
        rows = super()._slot_observations(observations)
        if not self.shows_link_number:
            return rows
        return np.column_stack([rows, np.tile(np.array(self.links, np.float32), self.num_games)])

    def step_wait(self) -> tuple[Array, Array, Array, Infos]:
        core, links = self.core, self.match.links
        baseline = self._baseline_profile() if self.counterfactual else None
        observations, rewards = self.match.step(self._actions)
        if baseline is None:
            rewards = rewards[:, links]
        else:
            rewards = counterfactual_advantages(core, baseline, links)
        ended = np.full(self.num_envs, core.truncated)
        rows = self._slot_observations(observations)
        infos: Infos = [{} for _ in rows]
        if core.truncated:
            for info, last in zip(infos, rows, strict=True) if self.discount else ():
                info["terminal_observation"], info["TimeLimit.truncated"] = last, True
            rows = self._start(None)
        scaled = (rewards * (1 - self.discount) / core.num_carriers).astype(np.float32).ravel()
        return rows, scaled, ended, infos

    def _baseline_profile(self) -> Array:
        core = self.core
        if self.mean_actions is None:
            return core.profile
        actions = np.zeros(core.action_shape)
        actions[:, self.links] = self.mean_actions().reshape(core.num_games, len(self.links), -1)
        return core.games.decode(actions)


def counterfactual_advantages(core: BatchedEnv, baseline: Array, links: Array) -> Array:
    """(games, links): each link's last reward, less what its part of `baseline` would earn.

    Regret and own payoff differ by a term that a link's action does not change, so they have the
    same advantages. So do the externality reward and the sum rate.
    """
    core.note_privilege(COUNTERFACTUAL)
    games, x = core.last_games, core.profile
    if core.reward == "rate":
        return (core.rates - as_radio(games).rates(baseline, core.measured))[:, links]
    if core.reward in SELFISH_REWARDS:
        return (core.payoffs - games.payoffs(baseline, core.measured))[:, links]
    total = partial(REWARDS["sum-rate"].pay, games)
    now, advantages = total(x, core.measured, core.payoffs), np.empty((len(x), len(links)))
    for column, link in enumerate(links):
        swapped = x.copy()
        swapped[:, link] = baseline[:, link]
        measured = games.measure(swapped)
        replayed = total(swapped, measured, games.payoffs(swapped, measured))
        advantages[:, column] = (now - replayed)[:, link]
    return advantages
