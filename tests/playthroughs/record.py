"""Recorded behaviour of every scenario, in parts, so that a failure says which part moved.

Each array is stored as its shape and three weighted sums. To add the records of a new scenario,
run `python -m tests.playthroughs.record`. It never changes a record that exists.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import nashgym

FIXTURES = Path(__file__).with_name("fixtures")
STEPS = 3
RAW = ("gains", "channels", "noise", "budget", "mask", "pu_gains", "pu_limits", "shared_limits")
ACTIONS = ("normalised", "physical", "discrete")
OBSERVATIONS = ("local", "neighbours", "graph", "global", "payoff")
LINEAR_AND_PRICES = ("linear", "price", "linear-price")
REWARDS = ("payoff", "regret", "rate", "sum-rate", "externality")


def summary(values):
    array = np.asarray(values)
    flat = np.concatenate([array.real.ravel(), array.imag.ravel()]).astype(float)
    flat = np.where(np.isfinite(flat), flat, -1.0)
    place = np.arange(flat.size)
    weights = (np.ones(flat.size), 2 + np.sin(place), 2 + np.sign(flat) * np.cos(0.7 * place))
    return [list(array.shape), *(float(f"{abs(flat) @ weight:.10g}") for weight in weights)]


def fixed_actions(env, step):
    """Actions that depend on nothing but their space."""
    space, count = env.action_space(env.agents[0]), len(env.agents)
    if not space.shape:
        return {agent: (7 * n + 3 * step + 5) % space.n for n, agent in enumerate(env.agents)}
    waves = np.sin(step + np.arange(count * space.shape[0])).reshape(count, -1)
    return dict(
        zip(env.agents, space.low + (waves + 1) / 2 * (space.high - space.low), strict=True)
    )


def playthrough(scenario, read, scale=1, **options):
    """What `read(env, observations, rewards)` gives after each step, or None if it is refused."""
    try:
        env = nashgym.parallel_env(scenario, **options)
    except ValueError:
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Budgets differ between games")
        env.reset(seed=7)
    steps = []
    for step in range(STEPS):
        actions = {agent: scale * action for agent, action in fixed_actions(env, step).items()}
        observations, rewards, *_ = env.step(actions)
        steps.append(read(env, list(observations.values()), list(rewards.values())))
    return summary(steps)


def raw(env):
    game = env.game
    if isinstance(game, nashgym.ConvexGame):  # its parameters show only through its costs
        x = game.project([np.full_like(own, 0.3) for own in env.profile])
        return {"regret": summary(game.regret(x))}
    found = {name: getattr(game, name, None) for name in RAW}
    return {name: summary(value) for name, value in found.items() if value is not None}


def draws(scenario):
    env, found = nashgym.parallel_env(scenario), {}
    env.reset(seed=7)
    found["first"] = raw(env)
    for step in range(STEPS):
        env.step(fixed_actions(env, step))
    found["after steps"] = raw(env)
    env.reset()
    found["next episode"] = raw(env)
    return found


def held_out(scenario):
    result = nashgym.evaluate("uniform", scenario, 2, baselines=[], max_cycles=2)
    return {metric: summary(result["uniform"][metric].mean) for metric in ("nash_conv",)}


def actions(scenario):
    return {k: playthrough(scenario, lambda env, *_: env.profile, action=k) for k in ACTIONS}


def observations(scenario):
    found = {k: playthrough(scenario, lambda _, o, r: o, observation=k) for k in OBSERVATIONS}
    return found | {"state": playthrough(scenario, lambda env, *_: env.state())}


def rewards(scenario):
    return {k: playthrough(scenario, lambda _, o, r: r, reward=k) for k in REWARDS}


def impairments(scenario):
    changes = {"measurement_noise_db": 2.0, "measurement_delay": 1, "update_probability": 0.5}
    return {k: playthrough(scenario, lambda _, o, r: o, **{k: v}) for k, v in changes.items()}


def relative_actions(scenario):
    """Changes over the whole space end on the limits, and small ones mostly within them."""
    play = partial(playthrough, scenario, lambda env, *_: env.profile, action="relative")
    return {"large": play(), "small": play(scale=0.02)}


def linear_and_prices(scenario):
    play = partial(playthrough, scenario, lambda _, o, r: o)
    found = {k: play(observation=k) for k in LINEAR_AND_PRICES}
    # Floors can be thousands of times the other parts, and would hide them in a sum.
    compressed = partial(playthrough, scenario, lambda _, o, r: np.arcsinh(o), observation="linear")
    return found | {"compressed": compressed(scale=0.1, action="relative")}


PARTS = {
    part.__name__: part
    for part in (
        *(draws, held_out, actions, observations, rewards, impairments),
        *(relative_actions, linear_and_prices),
    )
}


def policy_profiles(policy, scenario):
    """The strategies that a policy plays, or None if it cannot play the scenario."""
    options = {"baselines": [], "max_cycles": 6, "external_regret": False, "keep_profiles": True}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return summary(nashgym.evaluate({"it": policy}, scenario, 2, **options).profiles["it"])
    except ValueError:
        return None


def policy_cases():
    scenarios = ("nash-cognitive-v0", "nash-fading-v0", "mimo-small-v0", "shared-limit-v0")
    scenarios += ("energy-efficiency-v0", "kelly-v0")
    cases = [(policy, scenario) for policy in nashgym.list_policies() for scenario in scenarios]
    baselines = nashgym.learning.list_baselines()
    return cases + [(name, about["scenarios"][0]) for name, about in baselines.items()]


def load(name):
    path = FIXTURES / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def extend(name, makers):
    records = load(name)
    records |= {key: make() for key, make in makers.items() if key not in records}
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in records.items()]
    (FIXTURES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for name, part in PARTS.items():
        extend(name, {scenario: partial(part, scenario) for scenario in nashgym.list_scenarios()})
    extend("policies", {" on ".join(c): partial(policy_profiles, *c) for c in policy_cases()})
