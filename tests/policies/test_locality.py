"""Each link plays its own copy of a policy, and whatever sees more is called centralised."""

import csv
import io
import threading

import numpy as np
import pytest

import nashgym
from nashgym.algorithms import Algorithm, Damped

SCENARIO = "nash-strong-v0"


def run(policies, scenario=SCENARIO, **options):
    quick = {"episodes": 3, "max_cycles": 4, "baselines": (), "local": True, "keep_profiles": True}
    return nashgym.evaluate(policies, scenario, **quick | options)


def sinr(rows):
    return rows.reshape(len(rows), 8, 3)[..., 1]


def test_a_mean_over_the_rows_is_the_links_own_row():
    policies = {"pools": lambda rows: sinr(2 * rows - rows.mean(axis=0)), "alone": sinr}
    local, pooled = run(policies).profiles, run(policies, local=False).profiles
    assert np.array_equal(local["pools"], local["alone"])
    assert np.array_equal(local["alone"], pooled["alone"])
    assert not np.allclose(pooled["pools"], pooled["alone"])


class Logger:
    log = None  # on the class, which the copies share

    def setup(self, spec):
        self.spec = spec

    def __call__(self, rows):
        self.draw = self.spec.rng.random()
        return np.zeros((len(rows), 8))

    def observe(self, rewards):
        Logger.log.append((self.spec.link, self.spec.links, id(self), self.draw, *rewards))


def test_each_copy_has_its_own_link_reward_and_random_stream():
    game = nashgym.get_scenario(SCENARIO).game(0)

    def log(seed):
        Logger.log = []
        run(Logger, game, episodes=2, max_cycles=1, seed=seed)
        return np.transpose(Logger.log)

    links, counts, copies, draws, rewards = log(0)
    assert (links.tolist(), set(counts), len(set(copies))) == ([0, 1, 2, 3] * 2, {1}, 4)
    assert rewards[:4] == pytest.approx(game.rates(np.full((4, 8), 10.0)))
    assert np.array_equal(draws, log(0)[3])
    assert len({*draws, *log(1)[3]}) == 16


class Halfway(Algorithm):
    def round(self, games, x, measured):
        self.messages += x.shape[1]
        step = 0.01 * games.gradient(x, measured=measured)
        return games.project((x + games.respond(measured)) / 2 + step)


class Pools(Halfway):
    def round(self, games, x, measured):
        return super().round(games, x, 2 * measured - measured.mean(axis=1, keepdims=True))


class Measures(Halfway):
    """Looks only in its third round, and swallows every error."""

    rounds = 0

    def round(self, games, x, measured):
        self.rounds += 1
        try:
            measured = games.measure(games.respond(measured)) if self.rounds == 3 else measured
        except Exception:
            measured = 0 * measured
        return super().round(games, x, measured)


@pytest.mark.parametrize(
    "scenario", [SCENARIO, "nash-fading-v0", "nash-mimo-v0", "shared-limit-v0", "kelly-v0"]
)
def test_a_local_algorithm_plays_the_same_with_a_copy_for_each_link(scenario):
    local, whole = run([Halfway(), Pools()], scenario), run(Halfway(), scenario, local=False)
    for name in local:
        assert local.profiles[name] == pytest.approx(whole.profiles["Halfway"], rel=1e-4, abs=1e-4)
    assert local["Halfway"]["messages"].mean == whole["Halfway"]["messages"].mean
    assert (local.access("Halfway"), whole.access("Halfway")) == ("local", "unchecked")


def test_a_subclass_of_a_built_in_algorithm_is_local_too():
    class Mine(Damped):
        pass

    result = run({"mine": Mine(share=0.5), "ours": Damped(share=0.5)})
    assert result.access("mine") == "local"
    assert result.profiles["mine"] == pytest.approx(result.profiles["ours"], abs=1e-4)


def test_an_algorithm_that_measures_starts_again_with_the_whole_game():
    local, whole = run(Measures()), run(Measures(), local=False)
    assert local.access("Measures") == whole.access("Measures") == "centralised"
    assert np.array_equal(local.profiles["Measures"], whole.profiles["Measures"])


def declaring(**attributes):
    def policy(rows):
        return np.zeros((len(rows), 8))

    vars(policy).update(attributes)
    return policy


def test_an_object_that_cannot_be_copied_is_centralised():
    with pytest.warns(UserWarning, match="cannot be copied"):
        assert run({"p": declaring(lock=threading.Lock())}).access("p") == "centralised"


def test_centralised_entries_are_ranked_apart_and_labelled_in_every_format(tmp_path):
    from stable_baselines3 import PPO

    central = {
        "joint": PPO("MlpPolicy", "nashgym/InterferenceChannel-v0", seed=0),
        "measures": Measures(),
        "asks": declaring(centralised=True),
        "sees-all": declaring(observation="global"),
        "edges": declaring(observation="graph"),
        "solved": "equilibrium",
    }
    local = {"single": PPO("MlpPolicy", "nashgym/SingleLink-v0", seed=0), "halves": Halfway()}
    first = nashgym.benchmark(central | local, ["siso-small-v0"], references=[], episodes=2)
    result = nashgym.Benchmark.load(first.save(tmp_path / "result.json"))
    assert list(result)[:4] == ["halves", "blind", "single", "solved"]
    assert result.rank("halves") == result.rank("solved") == 1
    for shown in (result, result.evaluations["siso-small-v0"]):
        rows = {row["policy"]: row for row in csv.DictReader(io.StringIO(shown.to_csv()))}
        stored = shown.to_dict()
        for name in central | local:
            word = "centralised" if name in central else "local"
            assert rows[name]["access"] == word
            assert stored.get("entries", stored.get("policies"))[name]["access"] == word
            for text in (shown.to_text(), shown.to_markdown(), shown.to_latex()):
                assert (f"{name} (centralised)" in text) == (name in central)


def test_a_policy_that_expects_every_row_is_told_what_to_do():
    with pytest.raises(ValueError, match="centralised = True"):
        nashgym.benchmark(lambda rows: rows.reshape(4, 8, 3)[..., 1], [SCENARIO], references=[])
