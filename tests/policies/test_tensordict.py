"""TorchRL's actors as policies. BenchMARL's are tested with its task."""

import cloudpickle
import numpy as np
import pytest

import nashgym
from nashgym.policies.tensordict import from_tensordict_policy
from tests.policies.look_alikes import FOUR_FEATURES

pytestmark = [
    pytest.mark.frameworks,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]
OBSERVATION, ACTION = ("agents", "observation"), ("agents", "action")


def make_env(**options):
    return nashgym.learning.torchrl_env("siso-small-v0", 2, **options)


def make_actor(env, centralized=False, share_params=False, reads=OBSERVATION):
    from tensordict.nn import TensorDictModule
    from torchrl.modules import MultiAgentMLP

    (_, links, features), size = env.observation_spec[OBSERVATION].shape, env.core.action_map.size
    network = MultiAgentMLP(
        features, size, links, centralized=centralized, share_params=share_params, num_cells=[8]
    )
    return TensorDictModule(network, [reads], [ACTION])


def play(policy, scenario="siso-small-v0", **options):
    options |= {"episodes": 2, "max_cycles": 3, "baselines": (), "workers": 1}
    return nashgym.evaluate({"actor": policy}, scenario, **options).records["actor"]


def test_other_policies_are_left_alone():
    import torch

    assert [from_tensordict_policy(p) for p in ("pda", len, torch.nn.Tanh())] == [None] * 3


@pytest.mark.parametrize("centralized", [False, True])
@pytest.mark.parametrize("share_params", [False, True])
def test_an_actor_is_local_unless_it_mixes_observations(centralized, share_params):
    env = make_env(observation="linear", action="relative")
    policy = from_tensordict_policy(make_actor(env, centralized, share_params), env)
    record = play(cloudpickle.loads(cloudpickle.dumps(policy)), local=True)
    assert record.access == ("centralised" if centralized else "local")
    assert "linear" in record.knows


def test_the_policy_keeps_the_weights_that_it_was_made_with():
    env = make_env()
    policy = from_tensordict_policy(actor := make_actor(env), env)
    for weights in actor.parameters():
        weights.data.fill_(np.nan)
    play(policy)


def test_an_actor_alone_must_name_its_kinds():
    actor = make_actor(make_env(observation="linear"))
    with pytest.raises(ValueError, match="does not record the kinds"):
        from_tensordict_policy(actor)
    actor.observation, actor.action = "linear", "relative"
    assert "linear" in play(from_tensordict_policy(actor)).knows
    actor.observation = "local"
    with pytest.raises(ValueError, match="The actor failed on"):
        play(from_tensordict_policy(actor))


def test_what_play_cannot_repeat_is_refused():
    from torchrl.envs import CatFrames, TransformedEnv

    env = make_env()
    with pytest.raises(ValueError, match="trained on 4 links"):
        play(
            from_tensordict_policy(make_actor(env), env),
            nashgym.get_scenario(env.core.scenario, links=3),
        )
    with pytest.raises(ValueError, match=r"reads \['state'\]"):
        from_tensordict_policy(make_actor(env, reads="state"), env)
    stacked = TransformedEnv(env, CatFrames(2, dim=-1, in_keys=[OBSERVATION]))
    with pytest.raises(ValueError, match="behind a CatFrames"):
        from_tensordict_policy(make_actor(stacked), stacked)


def test_some_links_are_played_only_where_their_places_are_certain():
    env, some = make_env(), {"opponents": "uniform", "links": [1, 3]}
    play(from_tensordict_policy(make_actor(env, share_params=True), env), **some)
    play(from_tensordict_policy(make_actor(env), env), local=True, **some)
    with pytest.raises(ValueError, match="separate parameters"):
        play(from_tensordict_policy(make_actor(env), env), **some)
    with pytest.raises(ValueError, match="must play all"):
        play(from_tensordict_policy(make_actor(env, centralized=True), env), **some)


@pytest.mark.parametrize("trained", FOUR_FEATURES)
def test_features_of_one_length_are_told_apart(trained):
    env = nashgym.learning.torchrl_env(FOUR_FEATURES[trained], 2)
    policy = from_tensordict_policy(make_actor(env), env)
    for name, game in FOUR_FEATURES.items():
        if name == trained:
            play(policy, game)
        else:
            with pytest.raises(ValueError, match="trained with features="):
                play(policy, game)


@pytest.mark.parametrize("kind", ["GRUModule", "LSTMModule"])
def test_a_recurrent_actor_plays_alike_whether_or_not_its_environment_was_used(kind):
    from tensordict.nn import TensorDictModule, TensorDictSequential
    from torchrl import modules
    from torchrl.envs import Compose, InitTracker, TransformedEnv

    memory = getattr(modules, kind)(input_size=96, hidden_size=32, in_key="all", out_key="out")
    actor = TensorDictSequential(
        TensorDictModule(lambda rows: rows.flatten(-2), [OBSERVATION], ["all"]),
        memory,
        TensorDictModule(lambda out: out.unflatten(-1, (4, 8)), ["out"], [ACTION]),
    )
    env = TransformedEnv(make_env(), Compose(InitTracker(), memory.make_tensordict_primer()))
    unused = from_tensordict_policy(actor, env)
    env.rollout(2, actor)
    rates = [play(one).samples["sum_rate"] for one in (unused, from_tensordict_policy(actor, env))]
    np.testing.assert_array_equal(*rates)


@pytest.mark.parametrize(("links", "share_params"), [([0], True), ([1, 3], True), ([1, 3], False)])
def test_an_actor_that_was_trained_among_opponents_plays_its_links(links, share_params):
    import torch
    from tensordict import TensorDict

    seats = {"opponents": "uniform", "links": links}
    env = make_env(**seats)
    policy = from_tensordict_policy(actor := make_actor(env, share_params=share_params), env)

    def by_hand(rows):
        seen = torch.tensor(rows).reshape(-1, len(links), rows.shape[1])
        return actor(TensorDict({OBSERVATION: seen}))[ACTION].flatten(0, 1)

    for options in [seats, {}] if share_params else [seats]:
        expected = play(by_hand, **options).samples["sum_rate"]
        for local in (False, True):
            played = play(policy, local=local, **options).samples["sum_rate"]
            np.testing.assert_allclose(played, expected, rtol=1e-5)
    if not share_params:
        with pytest.raises(ValueError, match=r"for links \[1, 3\].*got link 0"):
            play(policy, local=True)
