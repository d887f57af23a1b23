import json
from pathlib import Path

import numpy as np
import pytest

import nashgym
from nashgym.cli import main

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


def test_version_1_opens():
    path = Path(__file__).with_name("fixtures") / "benchmark-v1.json"
    stored, loaded = json.loads(path.read_text())["scores"], nashgym.Benchmark.load(path)
    assert list(loaded["damped"]["score"]) == pytest.approx(
        list(stored["damped"]["score"].values())
    )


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
