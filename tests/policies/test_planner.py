import random
import threading

import gymnasium
import numpy as np
import pytest

import nashgym
from nashgym import Lineup, Planner, SisoGame, evaluate
from nashgym.envs.core import BatchedEnv
from nashgym.policies.match import Match, take_seats
from nashgym.policies.rehearsal import Rehearsals, payoffs_by_round
from nashgym.scenarios.channel_set import ChannelSet

QUICK = {"baselines": [], "external_regret": False, "workers": 1}
LITTLE = Planner(effort=0.1)


def payoffs(policies, scenario, episodes, opponents, max_cycles=32, **options):
    options |= {"opponents": opponents, "max_cycles": max_cycles}
    result = evaluate(policies, scenario, episodes, **QUICK | options)
    return [result.records[name].samples["own_episode_payoff"][0] for name in result]


def gain_on_smoothed(scenario, planner):
    planned, own = payoffs([planner, "smoothed"], scenario, 24, "smoothed")
    gain = 100 * (planned.mean() / own.mean() - 1)
    print(f"{scenario}, effort {planner.effort}: {gain:.2f}%")
    return gain


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "least"), [("nash-uplink-v0", 11), ("nash-mimo-v0", 25)])
def test_it_gains_much_over_smoothed(scenario, least):
    assert gain_on_smoothed(scenario, Planner()) >= least


@pytest.mark.slow
def test_under_strong_interference_four_times_the_effort_adds_little():
    gain = gain_on_smoothed("nash-strong-v0", Planner())
    assert gain >= 16
    assert gain_on_smoothed("nash-strong-v0", Planner(effort=4)) < gain + 2


def test_it_reaches_the_stackelberg_value_of_two_links():
    """Link 0 holds (0, 10). Link 1 answers the even start with (6.5, 3.5), and then with (9, 1)."""
    gains = np.array([[1, 0.5], [0.5, 1]])[..., None] * np.ones(2)
    game = SisoGame(gains, noise=[[4, 1], [1, 4]], budget=10)
    options = {"opponents": "best-response", "max_cycles": 32, "keep_profiles": True}
    result = evaluate("planner", game, 1, **options, **QUICK)
    first, later = np.log2(1 + 10 / (1 + 0.5 * np.array([3.5, 1])))
    value = (first + 31 * later) / 32
    assert value == pytest.approx(2.9159, abs=1e-4)
    assert result["planner"]["own_episode_payoff"].mean == pytest.approx(value, abs=1e-6)
    assert result.profiles["planner"][0, 0, -1] == pytest.approx(np.array([[0, 10], [9, 1]]))
    assert result.access("planner") == "centralised"


def test_it_reaches_the_stackelberg_value_of_a_cournot_duopoly():
    """Profits are q (12 - q - other). The follower answers the start, 1, with 5.5."""
    game = nashgym.ConvexGame(
        [lambda x, i=i: -x[i][0] * (12 - x[0][0] - x[1][0]) for i in range(2)],
        [lambda x, i=i: 2 * x[i] + x[1 - i] - 12 for i in range(2)],
        [nashgym.sets.Box([0.0], [10.0])] * 2,
    )
    rounds = 4
    # The mean profit of holding q is q (a - b q), whose greatest value is a^2 / (4 b).
    a, b = (6.5 + 6 * (rounds - 1)) / rounds, (1 + (rounds - 1) / 2) / rounds
    (planned,) = payoffs("planner", game, 1, "best-response", rounds)
    assert planned == pytest.approx(a**2 / (4 * b), rel=1e-5)


class OtherFuture(nashgym.Scenario):
    """The same first channels, after which every random stream depends on `future`."""

    name = "other future"

    def __init__(self, scenario, future):
        self.scenario, self.future = nashgym.get_scenario(scenario), future
        self.impairments = self.scenario.impairments

    def start(self, rngs, held_out=False):
        for n, rng in enumerate(rngs):
            rng.bit_generator.state = np.random.PCG64(n).state
        state = self.scenario.start(rngs)
        for n, rng in enumerate(rngs):
            rng.bit_generator.state = np.random.PCG64([self.future, n]).state
        return state


@pytest.mark.parametrize(
    ("scenario", "partners", "options"),
    [
        ("nash-fading-v0", "smoothed", {}),
        ("nash-strong-v0", "smoothed", {"measurement_noise_db": 3, "update_probability": 0.7}),
        ("nash-strong-v0", "random", {}),
    ],
)
def test_what_it_plans_and_expects_does_not_depend_on_later_draws(scenario, partners, options):
    def play(future):
        env = BatchedEnv(OtherFuture(scenario, future), 2, max_cycles=4, **options)
        (planner,) = take_seats(LITTLE, env, np.array([0]))
        match = Match(env, [planner], take_seats(partners, env, np.arange(1, env.num_links)))
        match.reset([np.random.default_rng([future, n]) for n in range(2)])
        earned = np.mean([match.step()[1][:, 0] for _ in range(4)], axis=0)
        return earned, planner.expected, planner.holds, planner.hold.changes

    (earned, *plan), (other_earned, *other_plan) = play(1), play(2)
    assert (earned != other_earned).all()
    assert all(map(np.array_equal, plan, other_plan))


@pytest.mark.parametrize("scenario", ["nash-fading-v0", "cellular-fair-v1"])
def test_a_rehearsal_predicts_changing_channels_without_bias(scenario):
    env = BatchedEnv(scenario, 100, max_cycles=3)
    match = Match(env, take_seats("damped", env, np.arange(env.num_links)), [])
    match.reset([np.random.default_rng(n) for n in range(100)])
    rehearsals = Rehearsals(env, 0)
    errors = [rehearsals.play(match, draw)[0] for draw in range(4)]
    errors -= payoffs_by_round(match, 0, 3).mean(axis=1)
    # All games of a draw share its random numbers, so its errors are not independent.
    assert 0 < abs(errors.mean()) < 0.5 * errors.std()


class Hopper:
    """Sends on one of two carriers, by a coin from the source that it is told to use."""

    batched = True

    def __init__(self, source):
        self.source, self.own, self.python = source, np.random.default_rng(5), random.Random(5)

    def setup(self, spec):
        self.given = spec.rng

    def __call__(self, rows):
        source = np.random if self.source == "global" else getattr(self, self.source)
        return np.array([[1, -1] if source.random() < 0.5 else [-1, 1] for _ in rows])


class HoppingAlgorithm(nashgym.algorithms.Algorithm):
    def __init__(self):
        self.own = np.random.default_rng(5)

    def round(self, games, x, measured):
        return np.eye(2)[self.own.integers(2, size=x.shape[:2])]


@pytest.mark.parametrize(
    "partner", [*map(Hopper, ("given", "own", "python", "global")), HoppingAlgorithm()]
)
def test_it_cannot_dodge_a_partner_that_hops_at_random(partner):
    """With foresight it would earn 1 bit in every round. Without, it expects 0.59 at most."""
    game = SisoGame(np.array([[1, 1e3], [0, 1]])[..., None] * np.ones(2))
    (earned,) = payoffs(LITTLE, game, 4, partner, max_cycles=16)
    assert 0.35 < earned.mean() < 0.7


def test_it_does_not_read_ahead_in_a_recorded_trace():
    values = np.random.default_rng(0).exponential(size=(9, 2, 2, 3))
    scenario = ChannelSet(values, "trace").scenario(budget=10, trace=True, test_fraction=0)
    result = evaluate("planner", scenario, 3, opponents="damped", max_cycles=4, **QUICK)
    assert result.records["planner"].curves["own_regret"].max() < 1e-6


def test_rehearsals_leave_the_real_partners_as_they_were():
    class Counter:
        calls = 0

        def __call__(self, rows):
            self.calls += 1
            self.drawn = np.random.random()  # noqa: NPY002
            return np.zeros((len(rows), 8))

    met = [Counter(), Counter()]
    for policy, partner in zip([LITTLE, "damped"], met, strict=True):
        payoffs(policy, "nash-strong-v0", 2, partner, max_cycles=3)
    assert vars(met[0]) == vars(met[1])
    assert met[0].calls == 6


def test_an_episode_does_not_depend_on_its_batch_or_on_how_the_planner_is_seated():
    (many,) = payoffs(LITTLE, "nash-noisy-v0", 12, "damped", 3)
    lineup = Lineup([LITTLE, *["damped"] * 3])
    result = evaluate(lineup, "nash-noisy-v0", 2, max_cycles=3, keep_profiles=True, **QUICK)
    alone = evaluate(
        LITTLE, "nash-noisy-v0", 2, opponents="damped", max_cycles=3, keep_profiles=True, **QUICK
    )
    assert alone.records["planner"].samples["own_episode_payoff"][0] == pytest.approx(many[:2])
    assert result.profiles[lineup.name] == pytest.approx(alone.profiles["planner"])


def test_a_partner_that_turns_out_to_need_the_whole_game_is_still_played():
    class Peeks(nashgym.algorithms.Algorithm):
        def round(self, games, x, measured):
            return games.respond(games.measure(x))

    pair = [
        payoffs(LITTLE, "nash-weak-v0", 2, p, 3, local=True) for p in (Peeks(), "best-response")
    ]
    assert pair[0][0] == pytest.approx(pair[1][0])


@pytest.mark.slow
def test_it_enters_a_suite_with_opponents_as_centralised():
    result = nashgym.benchmark(LITTLE, "cross-play-v1", references=[], episodes=2, max_cycles=2)
    assert not result.misfits
    assert result.access("planner") == "centralised"


def test_a_learner_that_uses_it_has_used_the_game_itself():
    def learner(task):
        evaluate(LITTLE, task.scenario, 1, opponents="damped", max_cycles=2, **QUICK)
        yield "damped"

    options = {"seeds": 1, "episodes": 2, "references": [], "workers": 1}
    assert "the game itself" in str(
        nashgym.benchmark_training(learner, ["nash-weak-v0"], **options)
    )


class Locked:
    def __init__(self):
        self.lock = threading.Lock()

    def __call__(self, rows):
        return np.zeros((len(rows), 8))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "plays one link, but was given 4"),
        ({"opponents": "pda", "links": [0, 1]}, "plays one link, but was given 2"),
        ({"opponents": Locked()}, "Locked cannot be copied"),
        ({"opponents": Lineup(["planner", "pda", "pda"])}, "takes one planner"),
        ({"opponents": "pda", "observation": "payoff"}, "withholds"),
    ],
)
def test_where_it_cannot_play_it_says_why(arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate("planner", "nash-weak-v0", 1, **arguments)


def test_it_refuses_a_bad_effort_and_an_agent_that_it_cannot_copy():
    for effort in (0, -1, float("nan"), "high", 1e9):
        with pytest.raises(ValueError, match="effort"):
            Planner(effort)
    with pytest.raises(ValueError, match="cannot be an opponent in an environment"):
        gymnasium.make("nashgym/SingleLink-v0", scenario=SisoGame(np.eye(2)), opponents="planner")
