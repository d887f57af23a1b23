"""The one rollout loop, and what it measures."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.envs.core import Core
from nashgym.policies.player import Player
from nashgym.scenarios.base import held_out_rngs

NEAR_EQUILIBRIUM = 0.01  # relative NashConv


class Played(NamedTuple):
    samples: dict[str, Array]  # one value an episode
    curves: dict[str, Array]  # one value a step, summed over the episodes
    profile: Array  # at the last step


def rollout(core: Core, player: Player, seed: int, episodes: Sequence[int]) -> Iterator[int]:
    """Play held-out episodes, one a game, pausing after each step with its number."""
    observations = core.reset(held_out_rngs(seed, episodes), held_out=True)
    player.start(core, np.arange(core.num_links))
    while not core.truncated:
        observations, _ = core.step(player.act(core, observations))
        yield core.steps


def first_sum_rate(core: Core, player: Player) -> float:
    """After one step on a fixed draw."""
    observations = core.reset([np.random.default_rng(0)])
    player.start(core, np.arange(core.num_links))
    core.step(player.act(core, observations))
    return float(core.rates.sum())


def play(core: Core, player: Player, seed: int, episodes: Sequence[int]) -> Played:
    curves = {name: np.zeros(core.max_cycles) for name in ("sum_rate", "nash_conv")}
    total_rate, last_far = np.zeros((2, core.num_games))
    for step in rollout(core, player, seed, episodes):
        regrets = core.regret()
        sum_rate, nash_conv = core.rates.sum(axis=1), regrets.sum(axis=1)
        curves["sum_rate"][step - 1] = sum_rate.sum()
        curves["nash_conv"][step - 1] = nash_conv.sum()
        total_rate += sum_rate
        last_far[nash_conv > NEAR_EQUILIBRIUM * sum_rate] = step
    rates, settled = core.rates, last_far < core.steps
    limit_use = core.met.limit_use(core.profile).reshape(core.num_games, -1)
    missing = np.full(core.num_games, np.nan)
    with np.errstate(invalid="ignore"):  # Jain's index is undefined when all are silent
        shares = rates / sum_rate[:, None]
    samples = {
        "sum_rate": sum_rate,
        "episode_sum_rate": total_rate / core.steps,
        "nash_conv": nash_conv,
        "worst_regret": regrets.max(axis=1),
        "fairness": 1 / (core.num_links * (shares**2).sum(axis=1)),
        "worst_link": rates.min(axis=1),
        "pu_interference": limit_use.mean(axis=1) if limit_use.size else missing,
        "settled": settled.astype(float),
        "rounds": np.where(settled, last_far + 1, np.nan),
        "messages": np.asarray(player.messages(core), float),
        "own_rate": rates[:, player.links].mean(axis=1),
        "own_regret": regrets[:, player.links].mean(axis=1),
    }
    return Played(samples, curves, core.profile)


def joined(parts: Sequence[Played]) -> Played:
    first = parts[0]
    return Played(
        {name: np.concatenate([part.samples[name] for part in parts]) for name in first.samples},
        {name: np.sum([part.curves[name] for part in parts], axis=0) for name in first.curves},
        np.concatenate([part.profile for part in parts]),
    )
