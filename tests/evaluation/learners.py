"""Small learners for the tests of training runs. The stored folders were made with `stored`."""

import gymnasium

import nashgym
from nashgym.algorithms import Damped

SCENARIO, JOINT = "nash-weak-v0", "nashgym/InterferenceChannel-v0"


def run(learners, suite=(SCENARIO,), steps=400, seeds=1, **options):
    quick = {"references": [], "episodes": 4, "workers": 1}
    return nashgym.benchmark_training(learners, suite, steps, seeds, **quick | options)


def play(env, rounds):
    env.reset(seed=0)
    for _ in range(rounds):
        env.step(env.action_space.sample())


def spend(task, rounds):
    """Four agent steps a round, on four links."""
    play(gymnasium.make(JOINT, scenario=task.scenario), rounds)


def improving(task):
    """Changes its one policy in place, every 80 agent steps."""
    env, policy = gymnasium.make(JOINT, scenario=task.scenario), Damped(share=0.01)
    while True:
        play(env, 20)
        policy.share += 0.02 + task.seed / 1000
        yield policy


def stored(task):
    yield "baseline:siso-small-mlp" if task.seed else "damped"
