"""The installed weights meet their targets, and new training does as well."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import nashgym
from nashgym.cli import main
from nashgym.documents import plain
from nashgym.learning import list_baselines, load_policy
from nashgym.policies.trained.checkpoint import INSTALLED, Checkpoint

BASELINES = Path(__file__).parents[3] / "baselines"
RECIPES = tomllib.loads((BASELINES / "recipes.toml").read_text(encoding="utf-8"))
TARGETS = {  # a metric, its least and its most
    "siso-small": ("relative_nash_conv", 0, 0.001),
    "siso-strong": ("gap_closed", 0.85, 2),
    "cognitive": ("relative_nash_conv", 0, 0.02),
    "mimo-small": ("relative_nash_conv", 0, 0.02),
    "cellular": ("vs_wmmse", 0.95, 2),
}


def stored(name):
    return {seed: INSTALLED / name / f"seed-{seed}" for seed in RECIPES[name]["seeds"]}


def check_target(name, policies, **options):
    metric, least, most = TARGETS[name]
    baselines = {"gap_closed": ("equilibrium", "wmmse"), "vs_wmmse": ("wmmse",)}.get(metric, ())
    scenario = RECIPES[name]["scenario"]
    result = nashgym.evaluate(
        policies, scenario, baselines=baselines, workers=1, external_regret=False, **options
    )
    for scores in result.values():
        assert least <= scores[metric].mean <= most


@pytest.mark.parametrize("name", TARGETS)
def test_every_stored_seed_meets_its_target(name):
    policies = {str(seed): load_policy(folder) for seed, folder in stored(name).items()}
    check_target(name, policies, max_cycles=16)


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_a_new_seed_meets_the_target(name):
    recipe = RECIPES[name]
    run = nashgym.learning.train(recipe["scenario"], seed=3, **recipe.get("settings", {}))
    check_target(name, {"new": run.policy})


def test_the_small_weights_play_25_links_on_128_carriers():
    large = nashgym.get_scenario("siso-small-v0", links=25, carriers=128, budget=128)
    policies = {str(seed): load_policy(folder) for seed, folder in stored("siso-small").items()}
    result = nashgym.evaluate(policies, large, 2, baselines=(), workers=1, max_cycles=16)
    assert max(scores["relative_nash_conv"].mean for scores in result.values()) <= 0.02


@pytest.mark.parametrize("name", RECIPES)
def test_the_stored_weights_have_what_their_recipe_states(name):
    """Defaults may move on, while installed weights stay. Each checkpoint records its own."""
    recipe = RECIPES[name]
    scenario = nashgym.get_scenario(recipe["scenario"], **recipe.get("set", {}))
    for seed, folder in stored(name).items():
        run = Checkpoint(folder).entry("run")
        stated = {"seed": seed, **recipe.get("settings", {})}
        assert (run["scenario"], run["scenario_keys"]) == (scenario.name, plain(scenario.table))
        assert stated.items() <= run["settings"].items()
        assert run["steps"] >= run["settings"]["steps"]


def test_the_command_lists_every_recipe(capsys):
    for words in (["baselines"], ["baselines", "--json"]):
        with pytest.raises(SystemExit):
            main(words)
    text, brace, rest = capsys.readouterr().out.partition("{")
    assert json.loads(brace + rest) == list_baselines()
    assert set(list_baselines()) == {f"baseline:{name}" for name in RECIPES}
    assert "nash-strong-v0 and 7 more" in text  # its recipe lists some of them twice
    for name, training in [
        ("siso", "by gradients through the game"),
        ("siso-small", "with the simulator's counterfactuals"),
        ("nash-weak-mlp", "model-free"),
    ]:
        assert re.search(f"^baseline:{name} +local .* {training} ", text, re.M)
        assert load_policy(f"baseline:{name}").training == training


@pytest.mark.parametrize(
    ("name", "reason"),
    [("sisso", "Did you mean 'baseline:siso'"), ("siso/seed-9", "seed-0"), ("../x", "Unknown")],
)
def test_an_unknown_baseline_is_refused(name, reason):
    with pytest.raises(ValueError, match=reason):
        load_policy(f"baseline:{name}")


@pytest.mark.skipif(
    not (BASELINES / "weights/cellular").is_dir(), reason="this checkout has no symbolic links"
)
def test_the_first_releases_paths_still_load():
    folders = list(BASELINES.glob("weights/*/seed-0"))
    for name in ("siso-small", "siso-strong", "cognitive", "mimo-small"):
        folders += [BASELINES / "weights" / name / f"seed-{seed}" for seed in (1, 2)]
    assert len([load_policy(folder) for folder in folders]) == 19
    old, new = BASELINES / "weights/siso-small/seed-1", "baseline:siso-small/seed-1"
    np.testing.assert_equal(load_policy(old).weights, load_policy(new).weights)
