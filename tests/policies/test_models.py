"""A model plays only where its observations and actions mean what they meant in training."""

import copy
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize

import nashgym
from nashgym.learning import SharedPolicyVecEnv, load_policy
from tests.policies.look_alikes import FOUR_FEATURES, convex
from tests.policies.test_user import Diary, closure, evaluate, rates

WEAK, MIMO = "nash-weak-v0", "nash-mimo-v0"
CHECKPOINT = Path(__file__).parents[1] / "learning/fixtures/checkpoint-v1"


def play(policy, scenario=WEAK, **options):
    quick = {"max_cycles": 2, "baselines": (), "external_regret": False, "workers": 1}
    return nashgym.evaluate({"it": policy}, scenario, 1, **quick | options)


def ppo(scenario, **options):
    return PPO("MlpPolicy", SharedPolicyVecEnv(scenario, 1, **options), n_steps=64, seed=0)


@pytest.mark.parametrize("observation", ["local", "linear"])
@pytest.mark.parametrize("trained", FOUR_FEATURES)
def test_features_of_one_length_are_told_apart(trained, observation):
    model = ppo(FOUR_FEATURES[trained], observation=observation)
    for name, game in FOUR_FEATURES.items():
        if name == trained:
            play(model, game)
        else:
            with pytest.raises(ValueError, match="trained with features="):
                play(model, game)


def test_a_shared_limit_is_not_two_limits_of_a_links_own():
    gains, users = np.ones((2, 2, 2)), np.ones((2, 2, 2))
    own = nashgym.SisoGame(gains, pu_gains=users, pu_limits=1.0)
    total = nashgym.SisoGame(gains, shared_gains=users[:, :1], shared_limits=[1.0])
    each = nashgym.SisoGame(gains, shared_gains=users[:, :1], shared_limits=[[1.0, 1.0]])
    for other in (own, each):
        with pytest.raises(ValueError, match="trained with features="):
            play(ppo(total), other)


def test_limits_do_not_matter_to_a_model_that_sees_only_payoffs():
    play(ppo(FOUR_FEATURES["mask"], observation="payoff"), FOUR_FEATURES["primary user"])


def test_a_convex_model_needs_its_shapes_but_not_its_number_of_players():
    model = ppo(convex((4,), 2))
    play(model, convex((4,), 3))
    with pytest.raises(ValueError, match=r"shapes=\['4'\].*shapes=\['2 x 2'\]"):
        play(model, convex((2, 2), 2))


def test_a_graph_model_is_not_fed_neighbours():
    sixty = nashgym.get_scenario("gaussian-ic-v0", links=60)
    model = ppo(sixty, observation="graph")
    assert model.observation_space.nashgym["links"] == 60
    assert "graph" in play(model, sixty).records["it"].knows
    del model.observation_space.nashgym, model.action_space.nashgym  # as in an older model
    with pytest.raises(ValueError, match="'neighbours' or 'graph'"):
        play(model, sixty)
    play(model, sixty, observation="graph")


def test_stacked_frames_are_not_taken_for_a_global_view():
    pair = nashgym.get_scenario(WEAK, links=2)  # whose global view is as wide as five frames
    model = PPO("MlpPolicy", VecFrameStack(SharedPolicyVecEnv(pair, 1), 5))
    with pytest.raises(ValueError, match="a wrapper hid"):
        play(model, pair)


def behind_supersuit():
    supersuit = pytest.importorskip("supersuit")
    slots = supersuit.pettingzoo_env_to_vec_env_v1(nashgym.parallel_env(WEAK))
    return supersuit.concat_vec_envs_v1(slots, 2, base_class="stable_baselines3")


SINGLE_ID = "nashgym/SingleLink-v0"
SINGLE = partial(gymnasium.make, SINGLE_ID, scenario=WEAK)


@pytest.mark.parametrize(
    "make",
    [
        lambda: VecMonitor(VecNormalize(DummyVecEnv([SINGLE, SINGLE]))),
        lambda: copy.deepcopy(SINGLE()),
        lambda: gymnasium.wrappers.FlattenObservation(SINGLE()),
        behind_supersuit,
    ],
)
def test_a_model_keeps_its_label_behind_wrappers_and_copies(make):
    model = PPO("MlpPolicy", make())
    for policy in (model, copy.deepcopy(model.policy)):
        play(policy)
        with pytest.raises(ValueError, match="trained with strategy='powers'"):
            play(policy, MIMO)


class Masked:
    def predict(self, rows, deterministic=False, action_masks=None): ...


class NeedsGoal:
    def predict(self, rows, goal): ...


class LosesState:
    def predict(self, rows):
        return np.zeros((len(rows), 8)), "state"


class WithValue(torch.nn.Linear):
    def forward(self, rows):
        return super().forward(rows), rows.sum(1)


@pytest.mark.parametrize(
    ("policy", "reason"),
    [
        (Masked(), "takes action_masks"),
        (NeedsGoal(), "takes goal"),
        (LosesState(), "returned a state"),
        (torch.nn.GRUCell(24, 8), "takes hx"),
        (WithValue(24, 8), "actions alone, got a tuple"),
    ],
)
def test_what_a_model_expects_and_cannot_get_is_refused(policy, reason):
    with pytest.raises(ValueError, match=reason):
        play(policy)


def test_a_model_gets_only_the_keywords_that_it_takes():
    class Plain:
        def predict(self, rows):
            return np.zeros((len(rows), 8)), None

    play(Plain())


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*cannot be copied")
def test_a_traced_module_plays():
    play(torch.jit.trace(torch.nn.Linear(24, 8), torch.zeros(4, 24)))


def sum_rate(policy, scenario=WEAK, **options):
    return play(policy, scenario, **options).records["it"].samples["sum_rate"].item()


class Averaging(torch.nn.Module):
    """Counts before its first use of the input, which is where a wrong type of input fails."""

    def __init__(self, convert):
        super().__init__()
        self.convert, self.rounds = convert, []
        self.register_buffer("total", torch.zeros(4, 8))

    def forward(self, rows):
        self.rounds.append(None)
        self.total += 0.1
        self.total += torch.tanh(self.convert(rows)[:, 1::3])
        return self.total / (1 + len(self.rounds))


@pytest.mark.parametrize("convert", [torch.clone, torch.from_numpy, torch.as_tensor, torch.tensor])
def test_a_module_with_a_memory_runs_once_a_round_on_tensors_or_arrays(convert):
    module, by_hand = Averaging(convert), Averaging(torch.from_numpy)
    rounds = module.rounds
    assert sum_rate(module) == sum_rate(lambda rows: by_hand(rows))
    assert len(rounds) == 2


class Agent(torch.nn.Sequential):
    def __init__(self):
        super().__init__(torch.nn.BatchNorm1d(24), torch.nn.Dropout(), torch.nn.Linear(24, 8))

    def act(self, rows):
        return self(torch.as_tensor(rows))


class PredictingAgent(Agent):
    def predict(self, rows):
        return self.act(rows), None


@pytest.mark.parametrize(("kind", "method"), [(Agent, ""), (Agent, "act"), (PredictingAgent, "")])
def test_play_has_no_dropout_and_moves_no_batch_statistics(kind, method):
    agent = kind()
    frozen = copy.deepcopy(agent).eval()
    assert sum_rate(getattr(agent, method, agent)) == sum_rate(lambda rows: frozen.act(rows))
    assert agent[0].num_batches_tracked == 0
    assert all(part.training for part in agent.modules())


@pytest.mark.parametrize(
    ("scenario", "options", "shape", "other"),
    [
        ("gaussian-ic-v0", {}, (-1, 1), (-1,)),
        (WEAK, {}, (-1, 8), (-1, 8, 1)),
        (WEAK, {"local": True}, (1, 8), (8,)),
        (WEAK, {"action": "discrete"}, (-1,), (-1, 1)),
    ],
)
def test_an_axis_of_length_one_may_be_added_or_dropped(scenario, options, shape, other):
    def policy(shape, rows):
        size = 8 if 8 in shape else 1
        return (rows[:, :size] > 0).astype(int).reshape(shape)

    scores = [sum_rate(partial(policy, one), scenario, **options) for one in (shape, other)]
    assert scores[0] == scores[1]


def test_a_transposed_action_is_still_refused():
    with pytest.raises(ValueError, match=r"must have shape \(1, 8\), got \(8, 1\)"):
        play(lambda rows: np.zeros((8, 1)), local=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_lazy_module_plays_and_a_traced_one_that_fails_is_left_whole():
    play(
        torch.nn.Sequential(
            torch.nn.LazyLinear(24), torch.nn.LazyBatchNorm1d(), torch.nn.Linear(24, 8)
        )
    )
    traced = torch.jit.trace(torch.nn.Linear(5, 8), torch.ones(4, 5))
    before = traced(torch.ones(4, 5))
    with pytest.raises(ValueError, match="failed on observations"):
        play(traced)
    assert traced(torch.ones(4, 5)).equal(before)


def by_hand(model, transform=lambda rows: rows):
    return lambda rows: model.predict(transform(rows), deterministic=True)[0]


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (PPO, {"action": "physical"}),
        (PPO, {"observation": "neighbours"}),
        (PPO, {"observation": "payoff"}),
        (partial(DQN, buffer_size=10), {"action": "discrete"}),
    ],
)
def test_a_model_gets_the_kinds_that_it_was_trained_with(algorithm, options):
    model = algorithm("MlpPolicy", gymnasium.make(SINGLE_ID, **options), seed=0)
    assert np.allclose(rates(model), rates(by_hand(model), **options))


def test_a_model_is_scored_behind_its_normaliser_or_refused(tmp_path):
    env = VecNormalize(SharedPolicyVecEnv(num_games=2))
    model = PPO("MlpPolicy", env, n_steps=8, n_epochs=1, seed=0).learn(64)
    assert np.allclose(rates(model), rates(by_hand(model, env.normalize_obs)))
    assert not np.allclose(rates(model), rates(by_hand(model)))
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"VecNormalize\.load"):
        rates(PPO.load(tmp_path / "model"))
    with pytest.raises(ValueError, match=r"unpickles.*PPO\.load"):
        rates(tmp_path / "model.zip")


@pytest.mark.parametrize(
    ("env", "options"),
    [
        # Four frames of one link are as wide as one frame of all four.
        (lambda: VecFrameStack(SharedPolicyVecEnv(num_games=1), 4), {}),
        (lambda: gymnasium.wrappers.NormalizeObservation(gymnasium.make(SINGLE_ID)), {}),
        (lambda: gymnasium.make(SINGLE_ID, scenario="cognitive-v0"), {}),
        (lambda: gymnasium.make(SINGLE_ID), {"action": "physical"}),
    ],
)
def test_a_model_of_other_spaces_is_refused(env, options):
    with pytest.raises(ValueError, match=r"frame stack|needs 'normalised' actions"):
        rates(PPO("MlpPolicy", env()), **options)


def test_a_recurrent_model_hears_of_episode_starts():
    class Recurrent:
        def __init__(self):
            self.heard = []

        def predict(self, rows, state=None, episode_start=None, deterministic=False):
            self.heard.append((state, episode_start.tolist()))
            return np.zeros((4, 8)), (state or 0) + 1

    rates(model := Recurrent(), episodes=2, max_cycles=2)
    assert model.heard == [(None, [True] * 4), (1, [False] * 4)] * 2


def test_torch_modules_bare_callables_classes_and_paths_are_policies():
    linear = torch.nn.Linear(24, 8)
    module = torch.nn.Sequential(linear, torch.nn.Dropout(0.5))
    assert rates(module) == rates(lambda rows: linear(torch.as_tensor(rows)))
    assert module.training
    with pytest.raises(ValueError, match=r"shape \(4, 24\)"):
        rates(torch.nn.Linear(5, 8))
    assert list(evaluate([Diary, closure(0), nashgym.algorithms.Pda()])) == [
        "Diary",
        "<lambda>",
        "pda",
    ]
    assert rates(CHECKPOINT) == rates(str(CHECKPOINT)) == rates(load_policy(CHECKPOINT))
