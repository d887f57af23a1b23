"""The installed weights do what the leaderboard says, and its tables are what the code gives."""

import inspect
import json
import pkgutil
import re
from itertools import product
from pathlib import Path

import foresight_rule
import leaderboard
import learners
import pytest

import nashgym
from nashgym.algorithms import Damped
from nashgym.evaluation.export import score_cell
from tests.manual import agree

BASELINES = Path(__file__).parents[1] / "baselines"
SUITE = nashgym.list_scenarios(suite="nash-v1")
UNSTEADY = ("nash-fading-v0", "nash-noisy-v0")


def distances(scenario, others, rounds, episodes):
    """Relative NashConv: the rule's, and the least of the others'."""
    policies = {"rule": "baseline:siso", **{str(other): other for other in others}}
    quick = {"baselines": (), "external_regret": False, "workers": 1}
    result = nashgym.evaluate(policies, scenario, episodes, max_cycles=rounds, **quick)
    rule, *rest = (scores["relative_nash_conv"].mean for scores in result.values())
    return rule, min(rest)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", [s for s in SUITE if s not in UNSTEADY and "cognitive" not in s]
)
def test_the_rule_is_well_ahead_of_the_best_fixed_damping_at_round_8(scenario):
    dampings = [Damped(share=n / 20) for n in range(4, 21)]
    rule, damping = distances(scenario, dampings, 8, 16 if "large" in scenario else 1000)
    assert rule <= 0.7 * damping


@pytest.mark.parametrize("scenario", SUITE)
def test_the_rule_is_five_times_closer_than_blind_at_round_16(scenario):
    rule, blind = distances(scenario, ["blind"], 16, 1 if "large" in scenario else 10)
    assert rule <= blind / 5


@pytest.mark.slow
@pytest.mark.parametrize("scenario", UNSTEADY)
def test_the_rule_beats_the_papers_and_the_classic_rules_under_noise_and_fading(scenario):
    rules = ["best-response", "pda", "apda", "gradient", "damped", "exponential", "optimistic"]
    rule, best = distances(scenario, rules, 16, 1000)
    assert rule < best


def section(name):
    page = leaderboard.PAGE.read_text("utf-8")
    return next(found[0] for found in leaderboard.TABLE.finditer(page) if found["name"] == name)


def published(name, scenario):
    return [row for row in leaderboard.details(name) if row[0] == scenario]


def test_an_older_scenarios_figures_are_what_the_weights_get():
    found = leaderboard.scenario_rows("cognitive-v0", cooperates=False)
    assert len(found) == 5
    assert agree(str(published("equilibria", "cognitive-v0")), str(found))


@pytest.mark.parametrize(
    "scenario",
    [
        "nash-weak-v0",
        *(pytest.param(s, marks=pytest.mark.slow) for s in ("nash-mimo-v0", *UNSTEADY)),
    ],
)
def test_the_suites_figures_are_what_the_policies_get(scenario):
    rule = leaderboard.seeds_of("baseline:siso")
    result = nashgym.benchmark({"baseline:siso": rule}, [scenario], workers=1)
    stored = {name: score for _, name, score in published("nash-v1", scenario)}
    for name, scores in result.items():
        assert agree(stored[name].rstrip("?"), score_cell(scores["score"]).rstrip("?")), name


@pytest.mark.parametrize("suite", ["training-v1", "foresight-v1"])
def test_the_learners_rows_are_those_of_their_stored_runs(suite):
    result = leaderboard.training_result(suite)
    for line in leaderboard.markdown(leaderboard.learner_rows(result)).splitlines():
        assert line in section(suite)
    assert not result.failures
    assert max(run.steps for run in result.runs) <= result.setup["steps"] == 1_000_000
    for entry in (entry for entry in learners.ENTRIES.values() if entry.name in result):
        runs = {(run.task, run.seed) for run in result.runs if run.name == entry.name}
        seeds = range(len({seed for _, seed in runs}))
        assert runs == set(product(result.setup["tasks"], seeds))
        assert ("a central critic" in result.privileges(entry.name)) == (entry.critic == "central")


def test_no_learner_ends_below_blind_and_an_off_policy_one_has_half_a_point():
    result = leaderboard.training_result()
    assert list(result)[-1] == "blind"
    assert max(result[name]["score"].mean for name in ("stock SAC", "IDDPG", "ISAC")) >= 0.5


def test_model_free_leads_on_foresight():
    result = leaderboard.training_result("foresight-v1")
    for rival in ("smoothed", "model_free, no discount"):
        lead = result.compare("model_free", rival)
        assert f"less `{rival}` is {score_cell(lead)}" in section("foresight-v1")
        assert lead.low > 0
    assert result["model_free"]["score"].mean >= 4


def test_the_foresight_rule_gets_its_published_score():
    entry = {"rule": foresight_rule.tuned()["uplink"]}
    options = {"score": "foresight-v1", "opponents": "damped", "references": [], "workers": 1}
    score = nashgym.benchmark(entry, ["nash-uplink-v0"], **options)["rule"]["score"]
    stored = {name: score for _, name, score in published("foresight-v1", "uplink")}
    assert agree(stored[leaderboard.CLAIMER], score_cell(score))


@pytest.mark.parametrize("key", ["ppo", "sac"])
def test_a_learners_defaults_are_the_best_settings_that_were_tried(key):
    entry, path = learners.ENTRIES[key], BASELINES / f"results/training-v1/tuning/{key}.json"
    tried = json.loads(path.read_text("utf-8"))
    _, *parameters = inspect.signature(pkgutil.resolve_name(entry.source)).parameters.values()
    assert [one["settings"] for one in tried] == list(entry.settings)
    best = max(tried, key=lambda one: one["score"])["settings"]
    assert {parameter.name: parameter.default for parameter in parameters} == best


@pytest.mark.slow
def test_model_free_trains_to_its_stored_score():
    learner = {"model_free": nashgym.learning.model_free}
    again = nashgym.benchmark_training(learner, ["nash-strong-v0"], seeds=[5], references=[])
    stored = leaderboard.training_result()["model_free"]["nash-strong-v0"]
    assert again["model_free"]["score"].mean == pytest.approx(stored.mean, abs=0.1)


def test_one_section_is_written_and_the_others_are_kept(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text("<!-- a -->\nold\n<!-- end -->\ntext\n<!-- b -->\nold\n<!-- end -->\n")
    monkeypatch.setitem(leaderboard.SECTIONS, "b", lambda: "new\n")
    leaderboard.write_section("b", page)
    assert (
        page.read_text()
        == "<!-- a -->\nold\n<!-- end -->\ntext\n<!-- b -->\n\nnew\n\n<!-- end -->\n"
    )


def unfounded_scores(text):
    """The figures of two decimals that are not in the boards of the suites that a passage names.

    In a table's row, they must be in the board's row of a policy that the first cell names.
    """
    prose = re.sub(r"```.*?```|\]\(.*?\)|Python 3\.\d+|## Citing.*", "", text, flags=re.S)
    boards = {
        m["name"]: m[0] for m in leaderboard.TABLE.finditer(leaderboard.PAGE.read_text("utf-8"))
    }
    unfounded = []
    for passage in re.split(r"\n\n|\n(?=\|)", prose):
        named = [board for name, board in boards.items() if f"`{name}`" in passage]
        source = "".join(named or boards.values())
        if passage.startswith("|"):
            head = passage.split("|")[1].replace("`", "").lower()
            rows = re.findall(r"^\| (.*?)(?: \(centralised\))? (\|.*)", source, re.M)
            longest = max((name for name, _ in rows if name.lower() in head), key=len, default="")
            source = "".join(row for name, row in rows if name == longest)
        elif "[Performance" in passage:
            continue
        quoted = re.findall(r"(?<![\d.])-?\d+\.\d\d(?!\d)%?(?:\s\[.*?\]\??)?", passage)
        known = (" ".join(one.split()) for one in quoted)
        unfounded += [one for one in known if not re.search(rf" {re.escape(one)}[ .;]", source)]
    return unfounded


def test_every_score_that_the_readme_quotes_is_the_leaderboards():
    assert unfounded_scores((BASELINES.parent / "README.md").read_text("utf-8")) == []


def test_a_score_of_another_policy_or_suite_is_unfounded():
    score = score_cell(leaderboard.training_result()["smoothed"]["score"])
    assert unfounded_scores(f"| `training-v1`: `smoothed` | {score} |") == []
    assert unfounded_scores(f"| `training-v1`: PDA | {score} |") == [score]
    assert unfounded_scores(f"On `classic-v1` it has {score}.") == [score]
