"""BenchMARL's IPPO, MAPPO, IDDPG and ISAC as learners for `nashgym.benchmark_training`.

The networks, losses, buffers and optimiser steps are BenchMARL's. All four get what helps any
learner here: no discount, short episodes, standardised observations, the change of a link's own
payoff as its reward, and a learning rate that falls linearly. Needs the `benchmarl` extra.

MADDPG and MASAC are left out. Their actor loss is the sum of all links' critics, and each of those
reads every action, so a link would climb the sum of the payoffs and not its own.
"""

import logging
import tempfile
import warnings

import torch
from benchmarl.algorithms import IddpgConfig, IppoConfig, IsacConfig, MappoConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from torchrl.data import Bounded
from torchrl.envs import ClipTransform, ObservationNorm

from nashgym import vector_env
from nashgym.learning import benchmarl_task, from_tensordict_policy, torchrl_env

logging.getLogger("torchrl").setLevel(logging.WARNING)  # it would announce every buffer

OBSERVATION, ACTION = ("agents", "observation"), ("agents", "action")
REWARD = ("next", "agents", "reward")
ROUNDS = 12  # in a training episode
BATCH = 12_288  # agent steps collected between updates, at most
MINIBATCH = 1024  # agent steps in one gradient step
PPO_EPOCHS = 1
OFF_POLICY_UPDATES = {"iddpg": 24, "isac": 20}  # for each batch
REPLAY_BATCHES = 8  # old play says little, since the other links have changed
WIDTH = 64
LARGEST_FEATURE = 10.0  # linear features reach 1e4 on carriers that no link would use
LARGEST_CHANGE = 1.0  # of a relative action, in even shares of the budget
YIELDS = 10
PROBE_GAMES = 8  # whose observations set the scale

ON_POLICY = {"learning_rate": 2e-3, "observation": "linear", "action": "relative"}
OFF_POLICY = {"learning_rate": 4e-3, "observation": "local", "action": "normalised"}


def ippo(task, **settings):
    """PPO with a critic of each link's own observation."""
    return _train(task, _ppo_config(IppoConfig), **ON_POLICY | settings)


def mappo(task, **settings):
    """PPO with a critic of all links' observations."""
    task.declare("a central critic")
    config = _ppo_config(MappoConfig)
    config.share_param_critic = False  # a shared central critic gives all links the same value
    return _train(task, config, **ON_POLICY | settings)


def iddpg(task, **settings):
    """DDPG with a critic of each link's own observation and action."""
    config = IddpgConfig.get_from_yaml()
    return _train(task, config, updates=OFF_POLICY_UPDATES["iddpg"], **OFF_POLICY | settings)


def isac(task, **settings):
    """Soft actor-critic with a critic of each link's own observation and action."""
    config = IsacConfig.get_from_yaml()
    config.scale_mapping, config.num_qvalue_nets = "biased_softplus_0.4", 1
    config.alpha_init = 0.02  # from 1 it would not fall far enough in so few updates
    return _train(task, config, updates=OFF_POLICY_UPDATES["isac"], **OFF_POLICY | settings)


def _ppo_config(kind):
    config = kind.get_from_yaml()
    config.scale_mapping = "biased_softplus_0.4"
    return config


def _small_steps(env):
    """Actors choose relative actions within `LARGEST_CHANGE`, and not from the whole range."""
    spec = env.full_action_spec_unbatched.clone()
    spec[ACTION] = Bounded(-LARGEST_CHANGE, LARGEST_CHANGE, spec[ACTION].shape)
    return spec


def _standardising_transforms(env, carriers):
    """From one episode of random play. All carriers share their means and deviations."""
    spec = env.full_action_spec[ACTION]

    def explore(data):
        return data.set(ACTION, 2 * torch.rand(spec.shape) - 1)

    seen = env.rollout(ROUNDS, explore)[OBSERVATION].clamp(-LARGEST_FEATURE, LARGEST_FEATURE)
    features = seen.reshape(-1, seen.shape[-1] // carriers)
    mean, deviation = features.mean(0), features.std(0).clamp(min=0.05)
    return [
        ClipTransform([OBSERVATION], low=-LARGEST_FEATURE, high=LARGEST_FEATURE),
        ObservationNorm(
            mean.repeat(carriers), deviation.repeat(carriers), [OBSERVATION], standard_normal=True
        ),
    ]


def _experiment_config(folder, games, links, batches, updates):
    config, frames = ExperimentConfig.get_from_yaml(), games * ROUNDS  # a frame is a game's round
    config.gamma, config.max_n_frames = 0.0, batches * frames
    config.evaluation = config.render = config.create_json = False
    config.loggers, config.save_folder, config.evaluation_episodes = [], folder, 1
    config.on_policy_n_envs_per_worker = config.off_policy_n_envs_per_worker = games
    config.on_policy_collected_frames_per_batch = frames
    config.off_policy_collected_frames_per_batch = frames
    minibatch = min(frames, max(1, MINIBATCH // links))
    config.on_policy_minibatch_size = config.off_policy_train_batch_size = minibatch
    config.off_policy_n_optimizer_steps = updates or PPO_EPOCHS * -(-frames // minibatch)
    config.off_policy_memory_size = REPLAY_BATCHES * frames
    config.exploration_eps_init, config.exploration_eps_end = 0.4, 0.2
    config.exploration_anneal_frames = config.max_n_frames
    return config


def _train(task, algorithm, learning_rate, observation, action, updates=None):
    """BenchMARL's training loop, which as `Experiment.run` could not pause to yield."""
    options = {"observation": observation, "action": action, "max_cycles": ROUNDS}
    torch.manual_seed(task.seed)
    carriers = vector_env(task.scenario, 1).single_action_space.nashgym["carriers"]
    probe = torchrl_env(task.scenario, PROBE_GAMES, **options)
    probe.set_seed(int(torch.randint(2**62, ())))
    transforms, links = _standardising_transforms(probe, carriers), len(probe.group_map["agents"])
    spent = PROBE_GAMES * ROUNDS * links
    games = max(1, min(BATCH, task.steps // (2 * YIELDS)) // (ROUNDS * links))
    batch_steps = games * ROUNDS * links
    batches = max(1, (task.steps - spent) // batch_steps)

    model = MlpConfig.get_from_yaml()
    model.num_cells = [WIDTH, WIDTH]
    with tempfile.TemporaryDirectory() as folder:
        config = _experiment_config(folder, games, links, batches, updates)
        updates = config.off_policy_n_optimizer_steps
        marl_task = benchmarl_task(task.scenario, transforms=transforms, **options)
        if action == "relative":
            marl_task.action_spec = _small_steps
        with warnings.catch_warnings(action="ignore"):  # TorchRL's, of names that BenchMARL uses
            experiment = Experiment(marl_task, algorithm, model, task.seed, config)
        experiment.target_updaters["agents"] = None  # with no discount, targets have no weight
        try:
            for number, batch in enumerate(experiment.collector):
                _update(experiment, batch, updates, learning_rate * (1 - number / batches))
                spent += batch_steps
                # A point of the curve scores the last policy before it, so yield just before each.
                passed, next_passed = (
                    YIELDS * (n - 1) // task.steps for n in (spent, spent + batch_steps)
                )
                if next_passed > passed or number == batches - 1:
                    yield from_tensordict_policy(experiment)
        finally:
            experiment.close()


def _update(experiment, batch, updates, learning_rate):
    """Take `updates` gradient steps after one batch of (games, rounds) frames."""
    info = batch["agents", "info"]
    # The last payoff does not depend on the action, so it is a baseline and biases nothing.
    change = batch[REWARD] - info["payoff" if "payoff" in info else "rate"]
    batch = batch.exclude(("agents", "info"), ("next", "agents", "info"))
    batch[REWARD] = change / change.std().clamp(min=1e-8)
    batch = experiment.algorithm.process_batch("agents", batch)
    experiment.replay_buffers["agents"].extend(batch.reshape(-1))
    for optimiser in experiment.optimizers["agents"].values():
        optimiser.param_groups[0]["lr"] = learning_rate
    for _ in range(updates):
        experiment._optimizer_loop("agents")
    exploration = experiment.group_policies["agents"][-1]
    if hasattr(exploration, "step"):
        exploration.step(batch.numel())
    experiment.collector.update_policy_weights_()
