"""The stored weights meet their targets on held-out channels, and so does new training."""

import runpy
from dataclasses import asdict
from pathlib import Path

import pytest

import nashgym
from nashgym.learning import load_policy, train
from nashgym.learning.recipe import tuned_recipe
from nashgym.policies.trained.checkpoint import Checkpoint
from nashgym.scenarios.registry import CATALOGUE

BASELINES = Path(__file__).parents[2] / "baselines"
RECIPES = runpy.run_path(str(BASELINES / "retrain.py"))["RECIPES"]
TARGETS = {  # a metric, its least and its most
    "siso-small": ("relative_nash_conv", 0, 0.001),
    "siso-strong": ("gap_closed", 0.85, 2),
    "cognitive": ("relative_nash_conv", 0, 0.02),
    "mimo-small": ("relative_nash_conv", 0, 0.02),
    "cellular": ("vs_wmmse", 0.95, 2),
}


def stored(name):
    return {seed: BASELINES / "weights" / name / f"seed-{seed}" for seed in RECIPES[name]["seeds"]}


def check_target(name, policies, **options):
    metric, least, most = TARGETS[name]
    baselines = {"gap_closed": ("equilibrium", "wmmse"), "vs_wmmse": ("wmmse",)}.get(metric, ())
    scenario = RECIPES[name]["scenario"]
    result = nashgym.evaluate(policies, scenario, baselines=baselines, workers=1, **options)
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
    check_target(
        name, {"new": train(recipe["scenario"], seed=3, **recipe.get("settings", {})).policy}
    )


def test_the_small_weights_play_25_links_on_128_carriers():
    large = nashgym.get_scenario("siso-small-v0", links=25, carriers=128, budget=128)
    policies = {str(seed): load_policy(folder) for seed, folder in stored("siso-small").items()}
    result = nashgym.evaluate(policies, large, 2, baselines=(), workers=1, max_cycles=16)
    assert max(scores["relative_nash_conv"].mean for scores in result.values()) <= 0.02


@pytest.mark.parametrize("name", RECIPES)
def test_the_stored_weights_come_from_todays_recipe(name):
    recipe = RECIPES[name]
    scenario = nashgym.get_scenario(recipe["scenario"], **recipe.get("set", {}))
    for seed, folder in stored(name).items():
        run = Checkpoint(folder).entry("run")
        settings = asdict(tuned_recipe(scenario, {"seed": seed, **recipe.get("settings", {})}))
        assert (run["scenario"], run["settings"]) == (scenario.name, settings)
        assert run["steps"] >= settings["steps"]


def test_the_leaderboard_covers_the_catalogue_and_can_be_written_again():
    script = runpy.run_path(str(BASELINES / "leaderboard.py"))
    assert {board.scenario for board in script["BOARDS"]} == set(CATALOGUE)
    section = script["section"](script["Board"]("siso-small-v0", 2, ("siso-small",)))
    assert "PPO, rate reward, 3 seeds" in section
