"""A few BenchMARL updates on the task, and the policies and learners that come of them."""

import cloudpickle
import numpy as np
import pytest

import nashgym
from nashgym.envs.core import BatchedEnv
from nashgym.envs.streams import generators
from nashgym.policies.factory import make_adapter
from nashgym.policies.tensordict import from_tensordict_policy

pytestmark = [
    pytest.mark.frameworks,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]
OBSERVATION, GAMES, ROUNDS = ("agents", "observation"), 4, 3


def make_experiment(folder, task, algorithm="Mappo", model="Mlp", shared=True, seed=0):
    from benchmarl import algorithms, models
    from benchmarl.experiment import Experiment, ExperimentConfig

    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames, config.share_policy_params = 2 * GAMES * ROUNDS, shared
    config.loggers, config.render, config.save_folder = [], False, str(folder)
    config.evaluation_interval, config.evaluation_episodes = GAMES * ROUNDS, GAMES
    for kind in ("on_policy", "off_policy"):
        setattr(config, f"{kind}_n_envs_per_worker", GAMES)
        setattr(config, f"{kind}_collected_frames_per_batch", GAMES * ROUNDS)
    config.on_policy_n_minibatch_iters = config.off_policy_n_optimizer_steps = 1
    config.on_policy_minibatch_size = config.off_policy_train_batch_size = GAMES * ROUNDS
    algorithm = getattr(algorithms, f"{algorithm}Config").get_from_yaml()
    model = getattr(models, f"{model}Config").get_from_yaml()
    return Experiment(task, algorithm, model, seed, config)


@pytest.mark.parametrize(
    ("algorithm", "model", "shared", "options"),
    [
        ("Ippo", "Mlp", False, {"action": "discrete"}),
        ("Ippo", "Gru", True, {}),
        ("Ippo", "Lstm", False, {}),
        ("Mappo", "Mlp", True, {"state": True}),
        ("Maddpg", "Mlp", False, {"observation": "linear", "action": "relative"}),
        ("Masac", "Mlp", True, {}),
    ],
)
def test_each_link_alone_plays_as_in_the_experiment(algorithm, model, shared, options, tmp_path):
    from torchrl.envs import ExplorationType, ObservationNorm, set_exploration_type

    transforms = [ObservationNorm(-0.5, 0.3, [OBSERVATION])]
    task = nashgym.learning.benchmarl_task(transforms=transforms, max_cycles=ROUNDS, **options)
    experiment = make_experiment(tmp_path, task, algorithm, model, shared)
    experiment.run()
    policy = cloudpickle.loads(cloudpickle.dumps(from_tensordict_policy(experiment)))

    env = BatchedEnv(num_games=GAMES, **task.options)
    adapter = make_adapter(policy, local=True)
    adapter.setup(env, np.arange(env.num_links))
    for seed in (7, 70):  # the second episode must not remember the first
        experiment.test_env.set_seed(seed)
        with set_exploration_type(ExplorationType.DETERMINISTIC):
            expected = experiment.test_env.rollout(ROUNDS, experiment.policy)["agents", "action"]
        observations = env.reset(generators(seed, GAMES))
        adapter.reset(env)
        for step in range(ROUNDS):
            actions = adapter.act(env, observations)
            wanted = expected[:, step].detach().reshape(actions.shape)
            np.testing.assert_allclose(actions, wanted, atol=1e-4)
            observations, _ = env.step(actions)
    assert adapter.access == "local"


def test_every_game_has_its_own_channels_and_a_seed_repeats_them(tmp_path):
    import torch

    task = nashgym.learning.benchmarl_task(max_cycles=ROUNDS)

    def first_observations(seed):
        experiment = make_experiment(tmp_path, task, seed=seed)
        collected = next(iter(experiment.collector))[:, 0]
        return torch.cat([collected[OBSERVATION], experiment.test_env.reset()[OBSERVATION]])

    first, again, other = map(first_observations, (0, 0, 1))
    assert torch.equal(first, again)
    assert len(torch.cat([first, other]).unique(dim=0)) == 4 * GAMES


def test_a_wrong_option_is_refused_at_once():
    with pytest.raises(ValueError, match="max_cycles"):
        nashgym.learning.benchmarl_task(max_cycle=3)


def test_a_task_among_opponents_trains_only_the_played_links(tmp_path):
    options = {"opponents": "pda", "links": [1, 3], "max_cycles": ROUNDS}
    experiment = make_experiment(tmp_path, nashgym.learning.benchmarl_task(**options))
    experiment.run()
    assert experiment.group_map == {"agents": ["link_1", "link_3"]}
