"""The leaderboard's BenchMARL learners keep to their budget, and each link seeks its own payoff."""

from types import SimpleNamespace

import pytest

import nashgym
from nashgym.envs.core import BatchedEnv

pytestmark = [
    pytest.mark.frameworks,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]
GAMES, LINKS = 3, 4


def small_task(declared):
    return SimpleNamespace(scenario="siso-small-v0", seed=0, steps=10_000, declare=declared.append)


def first_links_gradients(algorithm, folder):
    """Of link 0's actor loss: as it is, with the others' critics doubled, and then its own too."""
    import benchmarl_learners
    import torch
    from benchmarl.experiment import Experiment
    from benchmarl.models import MlpConfig

    config = benchmarl_learners._experiment_config(str(folder), GAMES, LINKS, 1, 1)
    config.share_policy_params = algorithm.share_param_critic = (
        False  # weights get an axis of links
    )
    task = nashgym.learning.benchmarl_task("nash-strong-v0")
    experiment = Experiment(task, algorithm, MlpConfig.get_from_yaml(), 0, config)
    batch = experiment.algorithm.process_batch("agents", next(iter(experiment.collector)))
    loss = experiment.losses["agents"]
    is_sac = hasattr(loss, "qvalue_network_params")
    critics = loss.qvalue_network_params if is_sac else loss.value_network_params
    actors = [w for w in loss.actor_network_params.values(True, True) if w.requires_grad]
    gradients = []
    for doubled in ([], [1, 2, 3], [0]):
        for weights in critics.values(True, True):
            (weights.data.swapaxes(0, 1) if is_sac else weights.data)[doubled] *= 2
        torch.manual_seed(0)
        found = torch.autograd.grad(loss(batch.reshape(-1).clone())["loss_actor"], actors)
        gradients.append(torch.cat([gradient[0].flatten() for gradient in found]))
    experiment.close()
    return gradients


@pytest.mark.parametrize("name", ["iddpg", "isac"])
def test_an_actor_follows_its_own_links_critic_alone(name, tmp_path, monkeypatch):
    import benchmarl_learners

    monkeypatch.setattr(benchmarl_learners, "_train", lambda task, algorithm, **_: algorithm)
    algorithm = getattr(benchmarl_learners, name)(small_task([]))
    before, after_others, after_own = first_links_gradients(algorithm, tmp_path)
    assert (after_others - before).norm() <= 1e-6 * before.norm()
    assert (after_own - before).norm() > 0.1 * before.norm()


@pytest.mark.parametrize("name", ["MaddpgConfig", "MasacConfig"])
def test_the_actors_that_the_manual_warns_of_follow_the_others_critics(name, tmp_path):
    from benchmarl import algorithms

    algorithm = getattr(algorithms, name).get_from_yaml()
    before, after_others, _ = first_links_gradients(algorithm, tmp_path)
    assert (after_others - before).norm() > 0.1 * before.norm()


@pytest.mark.parametrize("name", ["ippo", "mappo", "iddpg", "isac"])
def test_a_learner_yields_in_every_tenth_and_declares_a_central_critic(name, monkeypatch):
    import benchmarl_learners

    steps, step, declared = [], BatchedEnv.step, []

    def counted_step(env, *arguments, **options):
        steps.append(env.num_games * env.num_links)
        return step(env, *arguments, **options)

    monkeypatch.setattr(BatchedEnv, "step", counted_step)
    monkeypatch.setattr(benchmarl_learners, "OFF_POLICY_UPDATES", {name: 1})
    task = small_task(declared)
    tenths = {-(-10 * sum(steps) // task.steps) for _ in getattr(benchmarl_learners, name)(task)}
    assert tenths == set(range(1, 11))
    assert declared == (["a central critic"] if name == "mappo" else [])


def test_a_learner_that_is_stopped_inside_a_step_leaves_no_folder(tmp_path, monkeypatch):
    import benchmarl_learners

    def stop(*_):
        raise SystemExit

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    policies = benchmarl_learners.ippo(small_task([]))
    next(policies)
    assert list(tmp_path.glob("*/ippo*"))
    monkeypatch.setattr(BatchedEnv, "step", stop)
    with pytest.raises(SystemExit):
        next(policies)
    assert not list(tmp_path.glob("*/ippo*"))
