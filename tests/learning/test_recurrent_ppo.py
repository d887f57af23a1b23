"""The recurrent PPO of baselines/, which researchers copy."""

from types import SimpleNamespace

import numpy as np
import pytest
import recurrent_ppo
import torch

import nashgym


def last_policy(scenario, steps, opponents=None):
    task = SimpleNamespace(scenario=scenario, seed=100, steps=steps, opponents=opponents)
    *_, policy = recurrent_ppo.learner(task)
    return policy


@pytest.mark.parametrize("scenario", ["nash-cognitive-v0", "nash-mimo-v0"])
def test_training_sees_the_states_and_densities_of_play(scenario):
    agent = last_policy(scenario, 5000).agent
    options = {"observation": "linear", "action": "relative", "max_cycles": recurrent_ppo.ROUNDS}
    env = nashgym.vector_env(scenario, 2, **options)
    features, actions, log_densities, *_ = recurrent_ppo.play(env, agent, 0.3, 0.9, seed=0)
    with torch.no_grad():
        means, _, _ = agent(features[:, 1:3])
    assert means.abs().max() > 0.01
    found = recurrent_ppo.log_density(actions[:, 1:3], means, 0.3)
    np.testing.assert_allclose(found, log_densities[:, 1:3], atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"score": "foresight-v1", "opponents": "damped"}])
def test_it_enters_a_benchmark_and_learns(options):
    short = {"steps": 21_000, "seeds": 1, "episodes": 8, "references": ["uniform"], "workers": 1}
    learners = {"ours": recurrent_ppo.learner}
    result = nashgym.benchmark_training(learners, ["nash-weak-v0"], **short, **options)
    assert result.compare("ours", "uniform").mean > 0.2
