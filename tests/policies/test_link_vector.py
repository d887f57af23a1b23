"""`vector_env` against the environments that play one game."""

import copy
import threading
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers.vector import NormalizeObservation, RecordEpisodeStatistics

import nashgym
from tests.policies.test_lineup import Sweeping, WaterFilling

GAMES, ROUNDS, SEED = 3, 3, 11
SINGLE_LINK = "nashgym/SingleLink-v0"
ADVISED = {"observation": "linear", "action": "relative"}


def trajectories(env):
    """Two episodes as (actions, observations, rewards, info) by game and link; None at a reset."""
    env.action_space.seed(0)
    steps = [(None, *env.reset(seed=SEED))]
    for step in range(2 * ROUNDS + 1):
        actions = env.action_space.sample()
        observations, rewards, terminated, truncated, info = env.step(actions)
        assert not terminated.any()
        assert (truncated == (step % (ROUNDS + 1) == ROUNDS - 1)).all()
        steps.append((None if step == ROUNDS else actions, observations, info | {"r": rewards}))
    for actions, observations, info in steps:
        assert observations in env.observation_space
        arrays = {"o": observations} | {k: v for k, v in info.items() if not k.startswith("_")}
        if actions is None:
            arrays.pop("r", None)
        else:
            arrays["a"] = actions
        yield {k: v.reshape(GAMES, len(env.links), *v.shape[1:]) for k, v in arrays.items()}


def assert_same(slots, where, **expected):
    assert slots.keys() - {"a"} == expected.keys()
    for key, value in expected.items():
        assert slots[key][where] == pytest.approx(value, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("nash-strong-v0", ADVISED),
        ("nash-fading-v0", {"action": "discrete", "reward": "sum-rate"}),
        ("nash-noisy-v0", {"update_probability": 0.5}),
        ("shared-limit-v0", {}),
        ("cournot-v0", {}),
    ],
)
def test_slots_are_the_agents_of_parallel_env(scenario, options):
    options = options | {"max_cycles": ROUNDS}
    steps = list(trajectories(env := nashgym.vector_env(scenario, GAMES, **options)))
    for game in range(GAMES):
        single = nashgym.parallel_env(scenario, **options)
        for n, slots in enumerate(steps):
            if "a" in slots:
                actions = dict(zip(single.agents, slots["a"][game], strict=True))
                observations, rewards, _, _, infos = single.step(actions)
            else:
                (observations, infos), rewards = single.reset(None if n else SEED + game), {}
            for link, agent in enumerate(single.possible_agents):
                paid = {"r": rewards[agent]} if rewards else {}
                assert_same(slots, (game, link), o=observations[agent], **paid, **infos[agent])
        assert env.state()[game] == pytest.approx(single.state(), abs=1e-6)


@pytest.mark.parametrize(
    "opponents",
    ["smoothed", "random", Sweeping(), nashgym.Lineup([Sweeping(), "random", WaterFilling()])],
)
def test_slots_among_opponents_are_single_links(opponents):
    options = {
        "scenario": "nash-strong-v0",
        "max_cycles": ROUNDS,
        "opponents": opponents,
        **ADVISED,
    }
    steps = list(trajectories(nashgym.vector_env(num_games=GAMES, links=[2], **options)))
    for game in range(GAMES):
        single = gymnasium.make(SINGLE_LINK, link=2, **options).unwrapped
        for n, slots in enumerate(steps):
            if "a" in slots:
                observation, reward, _, _, info = single.step(slots["a"][game, 0])
                assert_same(slots, (game, 0), o=observation, r=reward, **info)
            else:
                observation, info = single.reset(seed=None if n else SEED + game)
                assert_same(slots, (game, 0), o=observation, **info)


@pytest.mark.parametrize("opponents", [None, "smoothed"])
def test_gymnasiums_vector_wrappers(opponents):
    plain = nashgym.vector_env("nash-strong-v0", GAMES, opponents, max_cycles=ROUNDS, **ADVISED)
    wrapped = RecordEpisodeStatistics(NormalizeObservation(copy.deepcopy(plain)))
    seen, actions = [plain.reset(seed=SEED)[0]], np.full(plain.action_space.shape, 0.1)
    wrapped.reset(seed=SEED)
    returns = 0
    for _ in range(ROUNDS):
        observations, rewards, *_ = plain.step(actions)
        normalised, *_, info = wrapped.step(actions)
        seen.append(observations)
        returns += rewards
    assert info["episode"]["r"] == pytest.approx(returns)
    assert (info["episode"]["l"] == ROUNDS).all()
    floors = np.concatenate(seen)[:, 1]
    expected = (observations[:, 1] - floors.mean()) / floors.std()
    assert normalised[:, 1] == pytest.approx(expected, abs=1e-3)


def test_same_step_autoreset_keeps_each_slots_last_observation():
    options = {"num_games": GAMES, "opponents": "pda", "links": [1, 3], "max_episode_steps": 1}
    later, at_once = (
        nashgym.vector_env(**options, autoreset_mode=m) for m in ("NextStep", "SameStep")
    )
    later.reset(seed=SEED)
    at_once.reset(seed=SEED)
    actions = np.zeros((2 * GAMES, 8))
    first, _, _, truncated, info = at_once.step(actions)
    assert truncated.all()
    assert np.array_equal(np.stack(info["final_obs"]), later.step(actions)[0])
    assert np.array_equal(first, later.step(actions)[0])


def test_opponents_that_cannot_be_copied_play_every_game_with_a_warning():
    locked = Sweeping()
    locked.lock = threading.Lock()
    env = nashgym.vector_env("nash-strong-v0", 2, locked)
    with pytest.warns(UserWarning, match="cannot be copied"):
        env.reset()


def test_only_opponents_that_could_be_learning_cost_steps():
    def counted(opponents, links=None):
        return nashgym.vector_env("nash-strong-v0", 2, opponents, links).core.learning_links

    assert [counted(None), counted("pda"), counted("baseline:siso", [0, 1])] == [4, 1, 2]
    assert [counted(Sweeping()), counted(nashgym.Lineup(["pda", Sweeping(), "blind"]))] == [4, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"links": [0]}, "say who plays the others"),
        ({"opponents": "pda", "links": [4]}, "links must be some of 0 to 3"),
        ({"opponents": "pda", "links": []}, "links must be some of 0 to 3"),
        ({"opponents": nashgym.Lineup(["pda"] * 4)}, "each of its 3 links"),
        ({"opponents": 3, "links": range(4)}, "A policy is"),
        ({"opponent": "pda"}, "Unknown option"),
    ],
)
def test_wrong_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        nashgym.vector_env("nash-strong-v0", **options)


@pytest.mark.parametrize("make", [nashgym.vector_env, partial(gymnasium.make, SINGLE_LINK)])
def test_opponents_can_be_changed_in_play_or_at_a_reset(make):
    env = make(opponents="pda").unwrapped
    env.reset(seed=0, options={"opponents": "uniform"})
    env.step(actions := env.action_space.sample())
    assert np.ptp(env.profile[..., 1:, :]) == 0
    env.opponents = Sweeping()
    env.step(actions)
    assert (env.profile[..., 1:, :].argmax(axis=-1) == 1).all()
    with pytest.raises(ValueError, match="Whether there are opponents is fixed"):
        env.opponents = None


@pytest.mark.parametrize(
    "options", [{"opponents": "pda"}, {"links": [1]}, {"max_episode_steps": 3}, {"render_mode": 1}]
)
def test_no_argument_is_ignored_at_a_reset(options):
    joint = partial(gymnasium.make_vec, "nashgym/InterferenceChannel-v0", 2)
    singles = nashgym.parallel_env(), nashgym.aec_env()
    for env in (*singles, joint(), joint(threads=2), nashgym.vector_env(num_games=2)):
        with pytest.raises(ValueError, match=next(iter(options))):
            env.reset(options=options)
        env.close()
