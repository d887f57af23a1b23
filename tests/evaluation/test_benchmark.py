import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import nashgym
from nashgym.algorithms import Damped
from nashgym.cli import main
from nashgym.evaluation.statistics import ratio_of_sums
from nashgym.evaluation.suites import SUITES
from nashgym.scenarios.base import held_out_rngs
from nashgym.solvers.merit_range import merit_range

SUITE = nashgym.list_scenarios(suite="nash")
QUICK = {"episodes": 3, "max_cycles": 4}


class FixedSize:
    """Counts its rounds, so that any state left by another scenario would show."""

    training = "not trained"
    rounds = 0

    def __call__(self, observations):
        self.rounds += 1
        return observations.reshape(4, 8, 3)[..., 1] + np.sin(self.rounds)


@pytest.fixture(scope="module")
def result():
    return nashgym.benchmark({"small": FixedSize()}, references=["damped", "uniform"], **QUICK)


def test_the_score_is_the_mean_log_ratio_to_blind(result):
    points = []
    for scenario in SUITE:
        shares = [
            nashgym.evaluate(["blind", "damped"], scenario, 3, baselines=(), max_cycles=rounds)
            for rounds in (1, 2, 4)
        ]
        ratios = [
            np.divide(*(own["relative_nash_conv"].mean for own in s.values())) for s in shares
        ]
        points.append(np.log10(ratios).mean())
    assert [result["damped"][scenario].mean for scenario in SUITE] == pytest.approx(
        points, abs=1e-4
    )
    score = result["damped"]["score"]
    assert score.low < score.mean == pytest.approx(np.mean(points), abs=1e-4)
    assert result["blind"]["score"][:3] == (0, 0, 0)
    assert [result.rank(name) for name in ("damped", "blind", "uniform")] == [1, 2, 3]


def test_a_policy_that_fits_a_part_is_ranked_on_it_and_marked(result):
    fitting = [f"nash-{name}-v0" for name in ("weak", "strong", "fading", "noisy")]
    assert list(result["small"]) == ["score", *fitting]
    assert "cannot reshape" in result.misfits["small"]["nash-large-v0"]
    assert "partial: 4 of 10" in str(result)
    assert "Not the standard run" in result.to_markdown()
    alone = nashgym.evaluate(FixedSize(), "nash-noisy-v0", baselines=(), **QUICK)["FixedSize"]
    assert result.evaluations["nash-noisy-v0"]["small"]["nash_conv"] == alone["nash_conv"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policies": lambda rows: 1 / 0}, "fits no scenario.*ZeroDivisionError"),
        ({"policies": {"blind": "damped"}}, "name of a reference"),
        ({"policies": {"mine": 3}}, "A policy is"),
        ({"suite": "nsah"}, "Did you mean 'nash'"),
        ({"episode": 3}, "Did you mean 'episodes'"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        nashgym.benchmark(**arguments)


def test_a_saved_benchmark_opens_whole(result, tmp_path):
    loaded = nashgym.Benchmark.load(path := result.save(tmp_path / "b.json"))
    assert loaded.to_markdown() == result.to_markdown()
    path.write_text(path.read_text().replace('"misfits"', '"other"'))
    with pytest.raises(ValueError, match="damaged"):
        nashgym.Benchmark.load(path)


@pytest.mark.parametrize("suite", ["v1", "v1-nash", "v1-sum-rate", "v1-custom"])
def test_stored_results_open_with_the_same_point_scores(suite):
    path = Path(__file__).with_name("fixtures") / f"benchmark-{suite}.json"
    stored, loaded = json.loads(path.read_text()), nashgym.Benchmark.load(path)
    assert list(loaded) == list(stored["scores"])
    for name, scores in stored["scores"].items():
        means = {key: score.mean for key, score in loaded[name].items()}
        assert means == pytest.approx({key: score["mean"] for key, score in scores.items()})
    is_superseded = stored["suite"] in ("nash", "classic")
    assert (f"Report {stored['suite']}-v1" in " ".join(loaded.notes)) == is_superseded


def test_a_released_suite_gives_the_scores_that_it_gave(result):
    stored = json.loads(
        (Path(__file__).with_name("fixtures") / "benchmark-v1-nash.json").read_text()
    )
    for name in ("damped", "small"):
        means = {key: score["mean"] for key, score in stored["scores"][name].items()}
        assert {key: e.mean for key, e in result[name].items()} == pytest.approx(means, abs=1e-5)
    assert "too narrow" in result.notes[1]


def by_hand(scenario, act, rounds):
    """An episode's distance from the PettingZoo environment, on a fixed game."""
    env, logs = nashgym.parallel_env(scenario, max_cycles=rounds), []
    env.reset(seed=0)
    while env.agents:
        env.step(env.encode(act(env.game, env.profile)))
        distance = nashgym.nash_conv(env.game, env.profile) / env.game.rates(env.profile).sum()
        logs.append(np.log10(np.clip(distance, 1e-4, 100)))
    return np.average(logs, weights=1 / np.arange(1, rounds + 1))


def test_the_score_is_a_weighted_mean_of_logarithms_over_every_round():
    game = nashgym.get_scenario("nash-strong-v0").game(0)
    result = nashgym.benchmark({"half": Damped(share=0.5)}, [game], references=[], episodes=2)
    blind = by_hand(game, lambda game, x: game.best_response(0 * x), 32)
    half = by_hand(game, lambda game, x: (x + game.best_response(x)) / 2, 32)
    assert result["half"]["score"].mean == pytest.approx(blind - half, abs=1e-3)
    assert (result.unsettled("blind"), result.unsettled("half")) == (1, 0)


class Pauses(nashgym.algorithms.Algorithm):
    def __init__(self, rounds=()):
        self.silent = rounds

    def start(self, games, x, measured):
        self.count, self.x = 0, x

    def round(self, games, x, measured):
        self.count += 1
        if self.count - 1 not in self.silent:
            self.x = (self.x + games.respond(measured)) / 2
        return self.x * (self.count not in self.silent)


def test_no_round_is_free():
    policies = {"plays": Pauses(), "pauses": Pauses(range(21, 28)), "once": Pauses([31])}
    result = nashgym.benchmark(policies, "nash-weak-v0", references=[], episodes=16)
    assert result.compare("plays", "pauses").low > 0.1
    assert result.compare("plays", "once").low > 0.02


def test_cross_play_scores_one_links_own_regret_over_its_own_rate():
    quick = {"episodes": 2, "max_cycles": 5}
    result = nashgym.benchmark(
        {"p": {"nash-strong-v0": "damped"}}, "cross-play-v1", references=[], **quick
    )
    games = []
    played = nashgym.evaluate(
        ["damped", "blind"],
        "nash-strong-v0",
        opponents="pda",
        baselines=[],
        keep_profiles=True,
        metrics={"kept": lambda game, x: games.append(game) or 0},
        **quick,
    )

    def distance(name):
        pairs = zip(games[:2], played.profiles[name][0], strict=True)
        own = [[game.regret(x)[0] / game.rates(x)[0] for x in xs] for game, xs in pairs]
        return np.average(
            np.log10(np.clip(own, 1e-4, 100)).mean(axis=0), weights=1 / np.arange(1, 6)
        )

    assert result["p"]["pda-players"].mean == pytest.approx(distance("blind") - distance("damped"))
    assert len(result.plot().axes) == len(result["p"]) == 6


def test_a_policy_cannot_choose_its_partners_kind_of_action():
    def discrete(rows):
        return np.full(len(rows), 9)

    def continuous(rows):
        return np.tile([1.0, *[-1.0] * 7], (len(rows), 1))

    discrete.action = "discrete"
    result = nashgym.benchmark([discrete, continuous], "cross-play-v1", references=[], **QUICK)
    assert result.compare("discrete", "continuous").mean == pytest.approx(0, abs=1e-5)


def test_selection_is_the_place_between_the_ends_or_0_away_from_equilibrium():
    def silent(rows):
        return -np.ones((len(rows), 16))

    quick = {"episodes": 3, "baselines": ["merit-range"], "keep_profiles": True}
    played = nashgym.evaluate(["damped", silent], "selection-shared-v0", **quick)
    state = nashgym.get_scenario("selection-shared-v0").start(held_out_rngs(0, range(3)))
    cross = state.games.gains * (1 - np.eye(4))[..., None]
    merits = np.einsum(
        "bi,bijk,bjk->b", state.merit_weights, cross, played.profiles["damped"][0, :, -1]
    )
    best, worst = played.baselines.values()
    place = np.mean((worst - merits) / (worst - best))
    assert 0.1 < place < 0.9
    assert played["damped"]["selection"].mean == pytest.approx(place)
    assert played["silent"]["merit"].mean == played["silent"]["selection"].mean == 0

    options = {"references": ["damped"], "episodes": 3}
    ranked = nashgym.benchmark((), "selection-v1", **options)
    assert ranked["damped"]["selection-shared-v0"].mean == pytest.approx(place)
    curves = nashgym.benchmark_training(
        lambda task: iter(["damped"]), "selection-v1", seeds=1, **options
    )
    assert curves["<lambda>"]["score"] == pytest.approx(ranked["damped"]["score"], abs=1e-5)


def coverage(suite, pair=("damped", "best-response"), seeds=200, long_run=60):
    """The least coverage and the largest bias of two scores and their difference at 16 episodes."""

    def estimates(**options):
        result = nashgym.benchmark((), suite, references=pair, workers=1, **options)
        return np.array([*(result[name]["score"] for name in pair), result.compare(*pair)])

    runs = [estimates(episodes=200, seed=10_000 + n) for n in range(long_run)]
    truth = np.mean(runs, axis=0)[:, 0]
    means, lows, highs, _ = np.array([estimates(episodes=16, seed=n) for n in range(seeds)]).T
    covered = (lows <= truth[:, None]) & (truth[:, None] <= highs)
    return covered.mean(axis=1).min(), abs(means.mean(axis=1) - truth).max()


# All but the two slowest. With only a few, sampling error would exceed the bias that is allowed.
QUICK_RADIO = [
    name
    for name in nashgym.list_scenarios("nash-v1")
    if name not in ("nash-large-v0", "nash-mimo-cognitive-v0")
]


@pytest.mark.slow
@pytest.mark.parametrize("suite", [QUICK_RADIO, "classic-v1", "cross-play-v1"])
def test_intervals_cover_the_long_run_score(suite):
    covered, bias = coverage(suite)
    print(f"coverage {covered:.1%}, bias {bias:.4f}")
    assert covered >= 0.9
    assert bias < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("pair", [("ptra", "pda"), ("damped", "best-response")])
def test_intervals_cover_the_long_run_score_of_selection(pair, monkeypatch):
    monkeypatch.setattr(merit_range, "__defaults__", (32,))  # fewer starts, for speed
    covered, bias = coverage("selection-v1", pair, long_run=15)
    assert covered >= 0.9
    assert bias < 0.01


def test_a_list_of_scenarios_is_scored_as_its_suite_scores_them():
    suite = nashgym.benchmark("damped", "classic-v1", references=[], episodes=4)
    game = nashgym.SisoGame(np.eye(2))
    own = nashgym.benchmark("damped", ["kelly-v0", game, game], episodes=4)
    assert own["damped"]["kelly-v0"] == suite["damped"]["kelly-v0"]
    assert list(own["damped"]) == ["score", "kelly-v0", "fixed game", "fixed game (3)"]
    assert list(own.misfits) == ["ptra"]
    assert {"best-response", "pda", "smoothed", "momentum", "extragradient"} < set(own)


def test_an_entry_can_have_its_own_policies_for_each_scenario():
    scenarios = ["nash-weak-v0", "nash-strong-v0", "nash-noisy-v0"]
    seeds = [f"baseline:nash-weak-mlp/seed-{n}" for n in range(3)]
    entries = {"ppo": {"nash-weak-v0": seeds, "nash-strong-v0": "damped"}, "weak": seeds}
    result = nashgym.benchmark(entries, scenarios, references=["damped"], episodes=4)
    assert result["ppo"]["nash-weak-v0"] == result["weak"]["nash-weak-v0"]
    assert result["ppo"]["nash-strong-v0"] == result["damped"]["nash-strong-v0"]
    assert list(result.misfits["ppo"]) == ["nash-noisy-v0"]
    with pytest.raises(ValueError, match="Did you mean 'nash-weak-v0'"):
        nashgym.benchmark({"ppo": {"nash-weak": "damped"}}, scenarios)


def test_the_command_takes_a_policy_for_each_scenario(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("my_models.py").write_text("models = {'kelly-v0': 'damped', 'cournot-v0': 'pda'}")
    policies = ["dict=my_models:models", "flags@kelly-v0=damped", "flags@cournot-v0=pda"]
    flags = [f"--policy={one}" for one in policies] + [
        "--scenario=kelly-v0",
        "--scenario=cournot-v0",
    ]
    with pytest.raises(SystemExit, match="0"):
        main(["benchmark", *flags, "--episodes=2", "--json"])
    scores = json.loads(capsys.readouterr().out)["scores"]
    assert scores["dict"] == scores["flags"]
    assert scores["dict"]["kelly-v0"] == scores["damped"]["kelly-v0"]


def test_the_command_saves_files_and_spares_those_of_others(tmp_path, monkeypatch, capsys):
    def status(*more):
        quick = ["--references", "none", "--episodes", "2", "--max-cycles", "2"]
        with pytest.raises(SystemExit) as ended:
            main(["benchmark", "--policy", "my_learner:Learner", *quick, *more])
        return ended.value.code

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("my_learner.py").write_text(
        "import numpy as np\n"
        "class Learner:\n"
        "    def setup(self, spec): self.shape = spec.links, *spec.action_space.shape\n"
        "    def __call__(self, rows): return np.zeros(self.shape)\n"
    )
    assert status() == 0
    assert "all 10" in capsys.readouterr().out
    assert {path.suffix for path in Path("nashgym-benchmark").iterdir()} >= {".json", ".md", ".png"}
    assert b"/Type3" not in Path("nashgym-benchmark/benchmark.pdf").read_bytes()
    Path("benchmark.md").write_text("my notes")
    assert status("--out", ".") == 1
    assert Path("benchmark.md").read_text() == "my notes"


def test_foresight_is_the_percent_above_smoothed_in_the_same_seat():
    result = nashgym.benchmark("blind", "foresight-v1", references=[], episodes=6)
    partners = {"strong": "smoothed", "pda-players": "pda", "uplink": "damped", "mimo": "smoothed"}
    assert {t: one.setup["opponents"] for t, one in result.evaluations.items()} == partners
    options = {"opponents": "damped", "max_cycles": 32, "baselines": []}
    played = nashgym.evaluate(["blind", "smoothed"], "nash-uplink-v0", 6, **options)
    own, rival = (played.records[name].samples["own_episode_payoff"] for name in played)
    ratio = ratio_of_sums(100 * (own - rival), rival, "blind").estimate()
    assert result["blind"]["uplink"] == pytest.approx(ratio)
    assert result["smoothed"]["score"].mean == 0
    assert "planner" not in SUITES["foresight-v1"].references


@pytest.mark.parametrize(
    ("score", "scenario", "opponents", "task"),
    [
        ("sum-rate", "gaussian-ic-v0", None, "gaussian-ic-v0"),
        ("foresight-v1", "nash-strong-v0", "pda", "pda-players"),
        ("cross-play-v1", "nash-strong-v0", "pda", "pda-players"),
        ("nash-v1", "nash-strong-v0", "pda", "pda-players"),
    ],
)
def test_a_list_gets_the_score_that_it_names(score, scenario, opponents, task, tmp_path):
    quick, suite = {"references": [], "episodes": 3}, score.replace("nash", "cross-play")
    whole = nashgym.benchmark("damped", suite, **quick)["damped"][task]
    options = {"score": score, "opponents": opponents, **quick}
    ranked = nashgym.benchmark("damped", [scenario], **options)
    learner = {"damped": lambda task: iter(["damped"])}
    trained = nashgym.benchmark_training(learner, [scenario], seeds=1, workers=1, **options)
    for result in (ranked, trained):
        loaded = type(result).load(result.save(tmp_path / "a.json"))
        assert (loaded.score, str(loaded)) == (suite, str(result))
        assert loaded["damped"][scenario].mean == pytest.approx(whole.mean, abs=1e-5)


@pytest.mark.parametrize(
    ("suite", "options", "message"),
    [
        ("nash-v1", {"score": "sum-rate"}, "has its own"),
        ("foresight-v1", {"opponents": "pda"}, "has its own"),
        (["kelly-v0"], {"score": "foresight-v1"}, "say who they are"),
        (["kelly-v0"], {"score": "sumrate"}, "Did you mean 'sum-rate'"),
    ],
)
def test_a_score_takes_effect_or_is_refused(suite, options, message):
    with pytest.raises(ValueError, match=message):
        nashgym.benchmark("damped", suite, **options)


def test_a_lower_cost_is_a_gain():
    costs = [lambda x: 5 + (x[0][0] - 0.9) ** 2, lambda x: (x[1][0] - x[0][0]) ** 2]
    game = nashgym.ConvexGame(costs, sets=[nashgym.sets.Box(0, 1, 1)] * 2)
    options = {"score": "foresight-v1", "opponents": "damped", "episodes": 1, "max_cycles": 2}
    result = nashgym.benchmark("uniform", [game], references=[], **options)
    assert -4 < result["uniform"]["score"].mean < -1  # it pays 5.16, and the least is 5


def test_a_stored_list_keeps_its_score():
    path = Path(__file__).with_name("fixtures") / "benchmark-v2.json"
    result, stored = nashgym.Benchmark.load(path), json.loads(path.read_text())["scores"]
    assert result.score == "foresight-v1"
    assert result["damped"]["score"].mean == pytest.approx(stored["damped"]["score"]["mean"])


def test_a_benchmark_takes_notes_by_either_name(result):
    for name in ("notes", "run_notes"):
        noted = nashgym.Benchmark(result.suite, result.evaluations, {}, **{name: ["On a laptop."]})
        assert "On a laptop." in noted.notes


def test_a_scenario_cannot_take_a_columns_name():
    scenario = nashgym.get_scenario("kelly-v0").renamed("rank")
    result = nashgym.benchmark("damped", [scenario], references=[], episodes=2, max_cycles=2)
    assert list(result["damped"]) == ["score", "rank (1)"]


@pytest.mark.slow
def test_intervals_cover_the_long_run_score_of_foresight():
    covered, bias = coverage("foresight-v1", long_run=20)
    print(f"coverage {covered:.1%}, bias {bias:.4f}")
    assert covered >= 0.9
    assert bias < 0.2  # in percent of a payoff; the intervals are some ten times as wide


@pytest.mark.parametrize(
    "command", ["benchmark --policy damped", "benchmark-training --learner damped=entry:learner"]
)
def test_the_commands_take_a_score_opponents_and_keys(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "entry", SimpleNamespace(learner=lambda _: iter(["damped"])))
    flags = "--scenario nash-weak-v0 --set links=2 --score foresight-v1 --opponents pda"
    with pytest.raises(SystemExit, match="0"):
        main(f"{command} {flags} --episodes 2 --references none --workers 1 --json".split())
    printed, scenario = (
        json.loads(capsys.readouterr().out),
        nashgym.get_scenario("nash-weak-v0", links=2),
    )
    options = {"score": "foresight-v1", "opponents": "pda", "episodes": 2, "references": []}
    expected = nashgym.benchmark("damped", [scenario], **options)["damped"]["score"].mean
    assert printed["score"] == "foresight-v1"
    assert printed["scores"]["damped"]["score"]["mean"] == pytest.approx(expected, abs=1e-5)
