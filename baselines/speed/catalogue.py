"""Every scenario beside CartPole: a batch against a batch, and one against one."""

import json
from collections.abc import Iterator

import gymnasium
from environments import ENV_ID, stepper
from stepping import STEPS, play
from timing import Row, duration, seconds, side_by_side, speed_up

import nashgym

OBSERVATIONS = [("siso-small-v0", "payoff"), ("siso-small-v0", "global"), ("d2d-v0", "graph")]
MOST_ENTRIES = 2**21  # of the games' state, so that the largest scenarios get smaller batches


def batch_step(**options: object) -> float:
    """The least of a few episodes, or of fewer if they are slow."""
    request, times = json.dumps(options), []
    while len(times) < 2 or (sum(times) * STEPS < 0.3 and len(times) < 20):
        times.append(play(request)["seconds"])
    return min(times)


def single_step(env_id: str, **options: object) -> float:
    run = stepper(gymnasium.make(env_id, **options), 2 * STEPS)
    return min(seconds(run) for _ in range(4)) / (2 * STEPS)


def every_scenario() -> Iterator[str]:
    heads = "Scenario", "Games", "A game's step", "Of vector CartPole", "Alone", "Of CartPole"
    lines = [f"| {' | '.join(heads)} |", "| --- " * len(heads) + "|"]
    for name, observation in [*((name, None) for name in nashgym.list_scenarios()), *OBSERVATIONS]:
        options = {"scenario": name, "observation": observation}
        entries = nashgym.parallel_env(name).state_space.shape[0]
        games = 256 if 256 * entries <= MOST_ENTRIES else 16
        ours, theirs = (
            batch_step(num_envs=games, **options),
            batch_step(num_envs=games, id="CartPole-v1"),
        )
        alone, cartpole = single_step(ENV_ID, **options), single_step("CartPole-v1")
        label = f"`{name}`" + (f", {observation}" if observation else "")
        ratios = f"{theirs / ours:.2g}", f"{cartpole / alone:.2g}"
        cells = label, str(games), duration(ours / games), ratios[0], duration(alone), ratios[1]
        lines.append(f"| {' | '.join(cells)} |")
    yield "\n".join(lines)


def two_threads() -> Iterator[Row]:
    for scenario, reward, games in (("d2d-v0", "rate", 512), ("cognitive-v0", "regret", 4096)):
        options = {"scenario": scenario, "reward": reward}
        envs = [gymnasium.make_vec(ENV_ID, games, threads=count, **options) for count in (1, 2)]
        actions = [envs[0].action_space.sample() for _ in range(4)]

        def run(env: object, actions: list = actions) -> None:
            for step in range(STEPS + 1):
                env.step(actions[step % len(actions)])

        for env in envs:
            env.reset(seed=0)
        one, two = side_by_side(*(lambda env=env: run(env) for env in envs), repeats=9)
        work = f"{games:,} games of `{scenario}`, {reward}, on two threads"
        yield speed_up(work, two / STEPS, "one thread", one / STEPS, 1.6)
