import copy
import hashlib
import json
import pickle
import shutil
import subprocess
import sys
from contextlib import nullcontext, suppress
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest

import nashgym
from nashgym.learning import list_baselines, load_policy
from nashgym.policies.trained import base, checkpoint
from tests.policies.look_alikes import FOUR_FEATURES

FIXTURE = Path(__file__).parents[2] / "learning" / "fixtures" / "checkpoint-v1"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FIXTURE, tmp_path / "run"))


def edit(folder, change):
    document = json.loads((folder / "checkpoint.json").read_text())
    change(document)
    (folder / "checkpoint.json").write_text(json.dumps(document))


def observations(rows, carriers):
    return np.random.default_rng(0).normal(0, 0.3, (rows, carriers, 3)).astype(np.float32)


def test_a_version_1_checkpoint_scores_what_it_scored_when_saved():
    saved = json.loads((FIXTURE / "checkpoint.json").read_text())["run"]["curve"][-1]
    policy = pickle.loads(pickle.dumps(load_policy(FIXTURE)))
    options = {"episodes": 100, "seed": 1, "baselines": (), "max_cycles": 16}
    scores = nashgym.evaluate({"old": policy}, "siso-small-v0", **options)["old"]
    assert scores["relative_nash_conv"].mean == pytest.approx(saved["relative_nash_conv"], rel=1e-4)


def test_the_policy_treats_carriers_alike_at_any_number_of_them():
    policy, seen = load_policy(FIXTURE), observations(700, 7)
    actions, order = policy(seen.reshape(700, -1)), [3, 1, 0, 6, 5, 4, 2]
    assert actions.std() > 0.1
    np.testing.assert_allclose(
        policy(seen[:, order].reshape(700, -1)), actions[:, order], atol=1e-5
    )
    doubled = policy(np.tile(seen.reshape(700, -1), 2))
    np.testing.assert_allclose(doubled, np.tile(actions, 2), atol=1e-5)
    np.testing.assert_allclose(policy(seen[-1].ravel()), actions[-1], atol=1e-5)


@pytest.mark.parametrize("bad", [np.zeros((4, 25)), np.zeros((0, 3)), 1.0, np.full((1, 3), np.nan)])
def test_the_policy_refuses_other_observations(bad):
    with pytest.raises(ValueError, match="observations"):
        load_policy(FIXTURE)(bad)


@pytest.mark.parametrize(
    ("scenario", "options", "reason"),
    [
        ("cognitive-v0", {}, "does not fit cognitive-v0: it maps 3 features .* has 5 and 1"),
        ("mimo-small-v0", {}, "does not fit mimo-small-v0.*antennas"),
        ("siso-small-v0", {"observation": "global"}, "needs 'local' observations"),
        ("siso-small-v0", {"action": "physical"}, "needs 'normalised' actions"),
    ],
)
def test_a_scenario_that_does_not_fit_is_told_why(scenario, options, reason):
    with pytest.raises(ValueError, match=reason):
        nashgym.evaluate({"old": load_policy(FIXTURE)}, scenario, 1, baselines=(), **options)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda d: d.update(version=2), "version 2"),
        (lambda d: d.pop("files"), "files.weights.name"),
        (lambda d: d["files"]["weights"].update(name="../weights-1.safetensors"), "missing"),
        (lambda d: d["design"].update(width=9), "expected shape"),
        (lambda d: d["design"].update(depth=10**12), "depth must be"),
        (lambda d: d["design"].update(network="rule"), "rule network needs inputs 38"),
        (lambda d: d["design"].update(network="graph"), "needs observation 'graph'"),
        (lambda d: d["run"].update(training=3), "run.training must be a str"),
        (lambda d: d["design"].update(network="cnn"), "Unknown network"),
        (lambda d: d["design"].update(squashed="no"), "true or false"),
        (lambda d: d["design"].pop("inputs"), "inputs"),
    ],
)
def test_a_damaged_document_is_told_why(folder, change, reason):
    edit(folder, change)
    with pytest.raises(ValueError, match=reason):
        load_policy(folder)


def test_damaged_or_missing_files_never_load(folder):
    rng, (weights,) = np.random.default_rng(0), folder.glob("weights-*")
    whole = weights.read_bytes()
    for place in rng.integers(len(whole), size=20):
        for content in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :],
        ):
            weights.write_bytes(content)
            with pytest.raises(ValueError, match="checksum"):
                load_policy(folder)
    weights.write_bytes(content := pickle.dumps(np.zeros(3)))
    edit(folder, lambda d: d["files"]["weights"].update(sha256=hashlib.sha256(content).hexdigest()))
    with pytest.raises(ValueError, match="cannot be read as safetensors"):
        load_policy(folder)
    (folder / "checkpoint.json").write_text('{"format": "nashgym-che')
    with pytest.raises(ValueError, match="not JSON"):
        load_policy(folder)
    with pytest.raises(ValueError, match="has no checkpoint"):
        load_policy(folder.parent)
    with pytest.raises(ValueError, match="does not exist"):
        load_policy(folder / "other")


@pytest.mark.parametrize("writes", range(3))
def test_a_save_stopped_at_any_file_leaves_the_last_checkpoint(folder, monkeypatch, writes):
    old, new, write = load_policy(folder), load_policy(folder), checkpoint.write_atomically
    new.weights["last.bias"] = new.weights["last.bias"] + 1
    allowed = iter(range(writes))

    def write_or_stop(path, content):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return write(path, content)

    monkeypatch.setattr(checkpoint, "write_atomically", write_or_stop)
    with pytest.raises(KeyboardInterrupt):
        checkpoint.save_checkpoint(folder, new, {"steps": 10**6}, {"state": np.zeros(1)})
    assert load_policy(folder).weights["last.bias"] == old.weights["last.bias"]


def test_a_policy_needs_no_torch_and_training_says_how_to_get_it():
    script = f"""
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
import nashgym
print(nashgym.learning.load_policy({str(FIXTURE)!r})([[0.0] * 6]).shape)
for name in ("train", "SharedPolicyVecEnv", "EvaluationCallback"):
    try:
        getattr(nashgym.learning, name)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.startswith("(1, 2)")
    assert printed.count('pip install ".[train]"') == 3


TINY = {"games": 2, "max_cycles": 2, "batch_size": 8, "steps": 1}


def play(policy, scenario):
    quick = {"max_cycles": 1, "baselines": (), "external_regret": False, "workers": 1}
    return nashgym.evaluate({"it": policy}, scenario, 1, **quick)


@pytest.mark.parametrize("network", ["carrier", "mlp"])
def test_a_checkpoint_says_what_its_features_meant_or_asks(network, tmp_path):
    home, *others = FOUR_FEATURES.values()
    run = nashgym.learning.train(home, tmp_path, network=network, **TINY)
    with pytest.raises(ValueError, match="records other observations"):
        load_policy(tmp_path, trained_on=others[0])
    saved = load_policy(tmp_path)
    edit(tmp_path, lambda d: d.pop("trained_on"))  # as a released checkpoint of a fixed game
    with pytest.raises(ValueError, match=r"does not say.*trained_on=scenario"):
        play(tmp_path, home)
    for policy in (run.policy, saved, load_policy(tmp_path, trained_on=home)):
        play(policy, home)
        for other in others:
            with pytest.raises(ValueError, match="trained with features="):
                play(policy, other)


def test_an_older_checkpoint_with_one_reading_is_not_asked(folder):
    edit(folder, lambda d: d["run"].update(scenario="fixed game", scenario_keys=None))
    play(folder, "nash-uplink-v0")


@pytest.mark.parametrize(
    ("name", "scenario", "keys", "differs"),
    [
        ("nash-weak-mlp", "nash-mimo-v0", {}, "strategy"),
        ("nash-mimo-mlp", "nash-weak-v0", {}, "strategy"),
        ("energy-efficiency", "nash-weak-v0", {"mask": 20.0}, "features"),
        ("cognitive", "energy-efficiency-v0", {"mask": 20.0}, "features"),
        ("shared-receiver-mlp", "nash-mimo-v0", {"carriers": 8}, "strategy"),
        ("cognitive", "paper-siso-low-v0", {"links": 2}, None),
        ("nash-weak-mlp", "nash-crowded-v0", {}, None),
        ("cournot-mlp", "kelly-v0", {}, None),
    ],
)
def test_an_installed_baseline_says_it_through_its_scenario(name, scenario, keys, differs):
    refusal = pytest.raises(ValueError, match=f"trained with {differs}=")
    with refusal if differs else nullcontext():
        play(f"baseline:{name}", nashgym.get_scenario(scenario, **keys))


def test_every_installed_checkpoint_has_both_labels_and_they_are_its_scenarios():
    for folders in checkpoint.installed().values():
        documents = [json.loads((one / "checkpoint.json").read_text()) for one in folders]
        run, observation = documents[0]["run"], documents[0]["design"]["observation"]
        label = base.observation_label(run["scenario_keys"] or run["scenario"], observation)
        for document in documents:
            assert document["trained_on"] == label, folders
            assert document["run"]["training"]


def test_an_older_checkpoint_gets_its_labels_from_its_run(folder):
    assert "trained_on" not in json.loads((folder / "checkpoint.json").read_text())
    policy = load_policy(folder)
    assert policy.trained_on == base.observation_label("siso-small-v0", "local")
    assert policy.training == base.COUNTERFACTUAL


@pytest.mark.parametrize("network", checkpoint.NETWORKS)
def test_any_saved_policy_comes_back_whole(network, tmp_path):
    if network == "incremental":
        policy, scenario = random_incremental_policy(), "siso-small-v0"
    else:
        about = list_baselines()
        policy = load_policy(next(name for name in about if about[name]["network"] == network))
        scenario = policy.run["scenario"]
    policy.training = "in a way of its own"
    policy.weights = {name: np.asfortranarray(array) for name, array in policy.weights.items()}
    checkpoint.save_policy(policy, tmp_path)
    loaded = load_policy(tmp_path)
    np.testing.assert_equal(loaded.weights, policy.weights)
    for name in ("__class__", "config", "training", "trained_on", "trained_steps"):
        assert getattr(loaded, name) == getattr(policy, name)
    gaps = [play(one, scenario)["it"]["nash_conv"].mean for one in (policy, loaded)]
    assert gaps[0] == pytest.approx(gaps[1], rel=1e-5)


def random_incremental_policy():
    config = base.NetworkConfig("incremental", "linear", 4, 1, 8, 2)
    rng, shapes = np.random.default_rng(0), checkpoint.weight_shapes(config)
    weights = {name: rng.normal(size=(1, *s)).astype(np.float32) for name, s in shapes.items()}
    return checkpoint.NETWORKS["incremental"](config, weights, base.MODEL_FREE)


def test_a_policy_that_would_not_come_back_is_not_saved(tmp_path):
    diverged, changed = load_policy(FIXTURE), load_policy(FIXTURE)
    diverged.weights["scale"] = diverged.weights["scale"] * np.nan
    changed.__class__ = type("Changed", (type(changed),), {})
    for policy, reason in ((diverged, "finite"), (changed, "cannot keep a Changed")):
        with pytest.raises(ValueError, match=reason):
            checkpoint.save_policy(policy, tmp_path)
    assert not list(tmp_path.iterdir())


def fields(value, path=()):
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value))[-1:]:
            yield (*path, key)
            yield from fields(value[key], (*path, key))


@pytest.mark.parametrize(
    "bad", [None, True, -1, 1e308, 10**400, "x", [], [[1]], {"x": 1}], ids=lambda bad: f"{bad!r:.8}"
)
def test_damage_to_any_field_is_a_value_error_or_harmless(folder, bad):
    from nashgym.learning.training import _load_run

    scenario, file = nashgym.get_scenario("siso-small-v0"), folder / "checkpoint.json"
    other = nashgym.parallel_env("nash-uplink-v0")
    older = json.loads(file.read_text())
    labelled = older | {"trained_on": other.observation_space("link_0").nashgym}
    for *parents, key in fields(labelled):
        document = copy.deepcopy(labelled if "trained_on" in (*parents, key) else older)
        reduce(getitem, parents, document)[key] = bad
        file.write_text(json.dumps(document))
        with suppress(ValueError):
            load_policy(folder).fit_environment(other)
        with suppress(ValueError):
            _load_run(folder, scenario, {})
