"""Lineups, the seats' random streams, and forks of a match."""

import pickle

import cloudpickle
import numpy as np
import pytest

import nashgym
from nashgym import Lineup
from nashgym.envs.core import BatchedEnv
from nashgym.envs.streams import generators
from nashgym.policies.match import Match, take_seats

SCENARIO, ROUNDS = "nash-strong-v0", 5


def evaluate(policy, scenario=SCENARIO, **options):
    quick = {"baselines": [], "external_regret": False, "keep_profiles": True}
    return nashgym.evaluate({"it": policy}, scenario, 3, max_cycles=ROUNDS, **quick, **options)


def played(policy, scenario=SCENARIO, **options):
    """(episodes, rounds, links, carriers)"""
    return evaluate(policy, scenario, **options).profiles["it"][0]


class Sweeping:
    """Sends on the next carrier in each round, and keeps the shapes of what it is shown."""

    def __init__(self):
        self.shapes = set()

    def reset(self):
        self.round = 0

    def __call__(self, rows):
        self.shapes.add(rows.shape)
        self.round += 1
        return np.tile(np.where(np.arange(8) == self.round, 1.0, -1.0), (len(rows), 1))

    def observe(self, rewards):
        self.shapes.add(rewards.shape)


class WaterFilling:
    """The best response, written as a relative action on linear observations."""

    observation, action, batched = "linear", "relative", True

    def __call__(self, rows):
        _, floor, power, _ = rows.reshape(len(rows), 8, 4).transpose(2, 0, 1)
        return floor.min(axis=1, keepdims=True) + 8 - floor - power


class Counting:
    """Reads its last discrete action from its observation, and plays the next one."""

    observation, action = "payoff", "discrete"

    def __call__(self, rows):
        return rows[:, 0].astype(int) + 1


class Noisy(nashgym.algorithms.Algorithm):
    def round(self, games, x, measured):
        return games.project(np.array([rng.random(x.shape[1:]) for rng in self.rngs]))


@pytest.mark.parametrize("name", ["pda", "bandit", "smoothed", "baseline:siso"])
def test_a_lineup_plays_as_a_policy_among_opponents_does(name):
    expected = played("blind", opponents=name, local=True)
    assert np.array_equal(played(Lineup(["blind", name, name, name]), local=True), expected)
    assert np.array_equal(played("blind", opponents=Lineup([name] * 3), local=True), expected)


def test_links_with_one_algorithm_keep_shared_limits_together():
    links = BatchedEnv("shared-limit-v0").num_links
    lineup, alone = (evaluate(p, "shared-limit-v0") for p in (Lineup(["damped"] * links), "damped"))
    assert np.array_equal(lineup.profiles["it"], alone.profiles["it"])
    assert lineup["it"]["messages"].mean == alone["it"]["messages"].mean > 0


def test_each_link_gets_its_own_rows_and_its_own_kinds():
    sweeping = Sweeping()
    mixed = played(Lineup([sweeping, WaterFilling(), Counting(), sweeping]))
    assert sweeping.shapes == {(1, 24), (1,)}
    assert (mixed[:, :, [0, 3]].argmax(axis=3) == np.arange(1, ROUNDS + 1)[:, None]).all()
    assert mixed[:, :, 2] == pytest.approx(played(Counting())[:, :, 2], rel=1e-4)
    responding = played(Lineup([sweeping, "best-response", Counting(), sweeping]))
    assert mixed == pytest.approx(responding, abs=1e-4 * mixed.max())


def test_a_discrete_link_does_not_hold_the_others_to_one_carrier():
    profiles = played(Lineup([Counting(), "uniform", "uniform", "uniform"]))
    assert (profiles[:, :, 1:] > 0).all()


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("policy", ["random", "bandit", Noisy()])
def test_a_seats_draws_do_not_depend_on_the_other_seats(policy, local):
    def at_link(link, *arguments, **options):
        return played(*arguments, local=local, **options)[:, :2, link]  # before a bandit learns

    for play in (
        # Among its own kind, `random` must leave its released stream; the next test says why.
        lambda other: at_link(0, policy, opponents="pda" if policy == other == "random" else other),
        lambda other: at_link(1, other, opponents=policy),
        lambda other: at_link(2, Lineup([other, other, policy, other])),
    ):
        first, *rest = map(play, ("damped", "random", "bandit", Noisy()))
        assert all(np.array_equal(first, other) for other in rest)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("policy", ["random", Noisy()])
def test_no_two_links_draw_alike(policy, local):
    among = played(policy, opponents=policy, local=local)
    for profiles in (among, played(Lineup([policy] * 4), local=local)):
        shares = (profiles / profiles.sum(axis=3, keepdims=True)).reshape(-1, 8)
        assert len(np.unique(shares.round(4), axis=0)) == len(shares)


def test_random_keeps_its_released_draws_among_opponents():
    result = nashgym.evaluate("random", SCENARIO, 4, opponents="damped", baselines=[])
    assert result["random"]["own_rate"].mean == pytest.approx(2.43193237457, rel=1e-9)


def test_random_opponents_draw_from_a_new_child_of_the_games_generator_in_each_episode():
    env = nashgym.vector_env(SCENARIO, 1, "random")
    for seed, child in zip((7, None, None), np.random.default_rng(7).spawn(3), strict=True):
        env.reset(seed=seed)
        env.step(np.zeros((1, 8)))
        fractions = child.random((3, 8))
        powers = env.profile[0, 1:]
        assert powers / powers[:, :1] == pytest.approx(fractions / fractions[:, :1], rel=1e-4)


def test_opponents_are_local_too():
    def one_row(rows):
        assert len(rows) == 1
        return np.zeros((1, 8))

    assert evaluate("damped", opponents=one_row, local=True).records["it"].access == "local"

    class Peeking(nashgym.algorithms.Algorithm):
        def round(self, games, x, measured):
            return games.respond(games.measure(x))

    result = evaluate(Peeking(), opponents=Peeking(), local=True)
    assert result.records["it"].access == "centralised"


def test_labels_are_those_of_the_most_informed_link():
    def record(*policies, **options):
        return evaluate(Lineup([*policies, "blind", "blind"]), **options).records["it"]

    assert record("pda", "damped").access == "local"
    assert record("pda", Sweeping()).access == "unchecked"
    assert record("pda", Sweeping(), local=True).access == "local"
    central = record("equilibrium", "baseline:siso", local=True)
    assert central.access == "centralised"
    assert all(nashgym.list_policies()[name] in central.knows for name in ("equilibrium", "blind"))
    assert central.training == evaluate("baseline:siso").records["it"].training != ""


def test_a_lineup_can_be_pickled_swept_and_ranked():
    lineup = Lineup([Sweeping(), "baseline:siso", WaterFilling(), "pda"])
    assert np.array_equal(played(pickle.loads(cloudpickle.dumps(lineup))), played(lineup))
    points = nashgym.sweep(lineup, SCENARIO, episodes=2, max_cycles=2, baselines=[], workers=1)
    assert list(points[0].result) == ["Sweeping + baseline:siso + WaterFilling + pda"]
    scenarios = [SCENARIO, "nash-crowded-v0"]
    result = nashgym.benchmark({"it": lineup}, scenarios, references=[], episodes=2, max_cycles=2)
    assert list(result.misfits["it"]) == ["nash-crowded-v0"]


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ("pda", "takes a list"),
        ({"link_0": "pda"}, "takes a list"),
        ([], "got none"),
        ([["pda"]] * 4, "takes one policy"),
        (["pda"] * 3, r"each of its 4 links, \[0, 1, 2, 3\], got 3"),
        (["pda", "pda", "pda", "dampd"], "Did you mean 'damped'"),
        (["pda", "pda", "pda", None], "A policy is"),
    ],
)
def test_a_wrong_lineup_is_refused(policies, message):
    with pytest.raises(ValueError, match=message):
        evaluate(Lineup(policies))


def test_a_fork_plays_the_other_seats_on_more_games_and_leaves_the_match_alone():
    lineup = Lineup(["uniform", Sweeping(), "pda", "random"])
    env, wide = BatchedEnv(SCENARIO), BatchedEnv(SCENARIO, 3)
    match = Match(env, take_seats(lineup, env, np.arange(4)), [])
    match.reset(generators(5, 1))
    fork = match.fork(wide, without=match.own[0])
    fork.reset(generators([5, 5, 6], 3))
    for _ in range(ROUNDS):
        fork.step(wide.encode(wide.games.uniform())[:, :1])
    for _ in range(ROUNDS):
        match.step()
    assert wide.profile[:2] == pytest.approx(np.tile(env.profile, (2, 1, 1)))
    assert not np.allclose(wide.profile[2, 3], env.profile[0, 3])
