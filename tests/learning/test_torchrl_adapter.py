"""The TorchRL environment, against the batched environment that it wraps."""

import subprocess
import sys

import numpy as np
import pytest

import nashgym
from nashgym.envs.core import BatchedEnv

# TorchRL's own modules use deprecated names of torch and of each other.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
frameworks = pytest.mark.frameworks
OBSERVATION, ACTION = ("agents", "observation"), ("agents", "action")


@frameworks
@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("siso-small-v0", {"state": True, "max_cycles": 2}),
        ("siso-small-v0", {"action": "discrete", "reward": "regret"}),
        ("siso-small-v0", {"action": "physical", "observation": "payoff"}),
        ("nash-noisy-v0", {"action": "relative", "observation": "linear"}),
        ("mimo-small-v0", {"action": "relative", "observation": "linear"}),
        ("shared-limit-v0", {}),
        ("cournot-v0", {"state": True}),
    ],
)
def test_it_passes_the_check_of_torchrl(scenario, options):
    from torchrl.envs import check_env_specs

    check_env_specs(nashgym.learning.torchrl_env(scenario, 3, **options))


@frameworks
def test_game_n_plays_as_the_parallel_environment_with_seed_plus_n():
    env = nashgym.learning.torchrl_env(num_games=3, max_cycles=2, action="relative", state=True)
    env.set_seed(5)
    rollout = env.rollout(4, break_when_any_done=False)
    assert len(rollout[OBSERVATION][:, ::2].flatten(0, 1).unique(dim=0)) == 6
    assert rollout["next", "truncated"][0, :, 0].tolist() == [False, True, False, True]
    assert not rollout["next", "terminated"].any()
    for n, game in enumerate(rollout):
        single = nashgym.parallel_env(max_cycles=2, action="relative")
        assert single.possible_agents == env.group_map["agents"]
        for step, frame in enumerate(game):
            if step % 2 == 0:
                single.reset(seed=None if step else 5 + n)
            actions = dict(zip(single.agents, frame[ACTION].numpy(), strict=True))
            seen, rewards, *_ = single.step(actions)
            after = frame["next"]
            np.testing.assert_allclose(after[OBSERVATION], list(seen.values()), atol=1e-6)
            np.testing.assert_allclose(after["agents", "reward"][:, 0], [*rewards.values()], 1e-6)
            np.testing.assert_allclose(after["state"], single.state(), atol=1e-6)


@frameworks
def test_the_global_state_is_computed_only_on_request(monkeypatch):
    monkeypatch.delattr(BatchedEnv, "state")
    assert "state" not in nashgym.learning.torchrl_env(num_games=2).rollout(2)


@frameworks
def test_a_partial_reset_and_a_bad_action_are_refused():
    import torch

    env = nashgym.learning.torchrl_env(num_games=2)
    data = env.rand_action(env.reset())
    with pytest.raises(ValueError, match="reset together"):
        env.reset(data.clone().set("_reset", torch.tensor([[True], [False]])))
    data[ACTION][0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="action"):
        env.step(data)


def test_a_missing_extra_is_named():
    code = """
import sys, nashgym
sys.modules["torch"] = None
for name in ("torchrl_env", "benchmarl_task"):
    try:
        getattr(nashgym.learning, name)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert '".[torchrl]"' in printed
    assert '".[benchmarl]"' in printed


@frameworks
def test_among_opponents_it_plays_as_vector_env_does():
    from torchrl.envs import check_env_specs

    options = {"num_games": 3, "opponents": "random", "links": [1, 3]}
    env, vector = nashgym.learning.torchrl_env(**options), nashgym.vector_env(**options)
    check_env_specs(env)
    assert env.group_map == {"agents": ["link_1", "link_3"]}
    first = env.reset(seed=5, max_cycles=2)
    assert np.array_equal(first[OBSERVATION].flatten(0, 1), vector.reset(seed=5)[0])
    rollout = env.rollout(4, auto_reset=False, tensordict=first)
    assert rollout.shape == (3, 2)
    for frames in rollout.unbind(1):
        observations, rewards, *_ = vector.step(frames[ACTION].flatten(0, 1).numpy())
        assert np.array_equal(frames["next"][OBSERVATION].flatten(0, 1), observations)
        assert frames["next", "agents", "reward"].ravel().numpy() == pytest.approx(rewards)
    with pytest.raises(ValueError, match="reward is fixed"):
        env.reward = "regret"
