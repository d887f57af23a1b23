"""Steps through the public API, resets included."""

import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import gymnasium
import numpy as np
import numpy_peer
from timing import Row, check, side_by_side, speed_up

import nashgym

ENV_ID = "nashgym/InterferenceChannel-v0"


def stepper(env: gymnasium.Env, steps: int) -> Callable[[], None]:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def episode_runner(env: object, actions: np.ndarray) -> Callable[[], None]:
    def run() -> None:
        for step in range(65):  # the last is the reset
            env.step(actions[step % len(actions)])

    return run


def batched(games: int, links: int, carriers: int, taps: int) -> list[Callable[[], None]]:
    """An episode of ours and of NumPy's, once they have been seen to agree."""
    scenario = nashgym.get_scenario(
        "siso-small-v0", links=links, carriers=carriers, budget=carriers, fading={"taps": taps}
    )
    ours = gymnasium.make_vec(ENV_ID, games, scenario=scenario)
    theirs = numpy_peer.Batch(games, links, carriers, taps, seed=0)
    check(ours.reset(seed=0)[0], theirs.reset(), 1e-5)
    actions = np.array([ours.action_space.sample() for _ in range(4)])
    for step in range(130):
        (seen, rewards, *_), expected = ours.step(actions[step % 4]), theirs.step(actions[step % 4])
        check(seen, expected[0], 1e-5)
        check(rewards, expected[1], 1e-9)
    return [episode_runner(env, actions) for env in (ours, theirs)]


def torchrl_frames() -> Row:
    """The processor time for a frame, which is one step of one game, in random rollouts."""
    from torchrl.envs import PettingZooWrapper

    def frame_seconds(env: object, steps: int) -> float:
        env.rollout(8)
        started = time.process_time()
        frames = env.rollout(steps, break_when_any_done=False).numel()
        return (time.process_time() - started) / frames

    envs = nashgym.learning.torchrl_env(num_games=256), PettingZooWrapper(nashgym.parallel_env())
    turns = [[frame_seconds(env, 256) for env in envs] for _ in range(5)]
    ours, theirs = np.median(turns, axis=0)
    return speed_up("TorchRL frame, 256 of 4 x 8", ours, "`PettingZooWrapper`", theirs, 100)


def small_games() -> Iterator[Row | str]:
    steps = 6400
    runs = [stepper(gymnasium.make(name), steps) for name in ("CartPole-v1", ENV_ID)]
    cartpole, single, small, plain = side_by_side(*runs, *batched(256, 4, 8, 4), repeats=15)
    yield speed_up("One `siso-small-v0` step", single / steps, "CartPole", cartpole / steps, 0.5)
    yield speed_up("Batched step, 256 of 4 x 8", small / 64, "NumPy", plain / 64, 3)
    yield (
        torchrl_frames() if find_spec("torchrl") else "TorchRL is not installed, so it has no row."
    )


def advised_interface() -> Iterator[Row]:
    """Linear observations and relative actions, with every link played and with one."""
    options = {"observation": "linear", "action": "relative"}
    runs = []
    for env in (
        gymnasium.make_vec("CartPole-v1", 256),
        nashgym.vector_env("nash-strong-v0", 256, **options),
        nashgym.vector_env("nash-strong-v0", 256, opponents="smoothed", **options),
    ):
        env.reset(seed=0)
        env.action_space.seed(0)
        runs.append(episode_runner(env, np.array([env.action_space.sample() for _ in range(8)])))
    cartpole, everyone, one = np.divide(side_by_side(*runs, repeats=51), 64)
    work, against = "256 of `nash-strong-v0`, linear and relative", "vector CartPole"
    yield speed_up(f"{work}, all links", everyone, against, cartpole, 0.25)
    yield speed_up(f"{work}, one link among `smoothed`", one, against, cartpole, 0.1)


def large_games() -> Iterator[Row | str]:
    for games in (16, 256):
        gains = np.ones(games * 25 * 25 * 128)
        ours, theirs, reading = side_by_side(
            *batched(games, 25, 128, 10), lambda a=gains: [a @ a for _ in range(64)], repeats=3
        )
        yield speed_up(f"Batched step, {games} of 25 x 128", ours / 64, "NumPy", theirs / 64, 3)
        rate = 64 * gains.nbytes / 1e9
        yield (
            f"With {games} games of 25 x 128 ({gains.nbytes / 1e6:.0f} MB of gains), a step reads "
            f"them at {rate / ours:.1f} GB/s. One core reads such an array at {rate / reading:.1f} "
            f"GB/s, so the step runs at {reading / ours:.0%} of that bandwidth."
        )


def mobile_env_for_context() -> Iterator[str]:
    import mobile_env  # noqa: F401

    five_links = gymnasium.make(ENV_ID, scenario=nashgym.get_scenario("siso-small-v0", links=5))
    envs = (five_links, gymnasium.make("mobile-small-central-v0"))
    ours, theirs = side_by_side(*(stepper(env, 640) for env in envs), repeats=3)
    yield (
        f"mobile-env with 5 users makes {640 / theirs:,.0f} steps a second, "
        f"and nashgym with 5 links {640 / ours:,.0f}. Its physics differs: users move and "
        "choose cells."
    )
