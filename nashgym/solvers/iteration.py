"""The loop that runs an algorithm on a batch of games, each until it is done."""

from dataclasses import dataclass, field

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch
from nashgym.solvers.algorithm import Algorithm, Run
from nashgym.solvers.launch import launch


@dataclass
class Progress:
    """Where each game of a batch stands, over all the methods tried on it."""

    x: Array
    gap: Array
    method: Array
    iterations: Array
    messages: Array
    # One entry an iteration: the games still running, their NashConv and their payoffs.
    log: list[tuple[Array, Array, Array]] = field(default_factory=list)

    @classmethod
    def at(cls, x: Array) -> "Progress":
        counts = np.zeros((2, len(x)), np.int64)
        return cls(x.copy(), np.full(len(x), np.inf), np.empty(len(x), object), *counts)


def iterate(
    progress: Progress,
    numbers: Array,
    games: GameBatch,
    algorithm: Algorithm,
    run: Run,
    tol: float,
    patience: int | None = None,
) -> None:
    """Advance `games`, which are entries `numbers` of `progress`.

    With `patience`, a game is given up when that many rounds fail to halve its gap.
    """
    x, running = progress.x[numbers], np.ones(len(numbers), bool)
    best = earlier_best = np.full(len(numbers), np.inf)
    resumed = bool(progress.log)
    measured = games.measure(x)
    rule = launch(algorithm, run, games, x, measured)
    for iteration in range(run.horizon + 1):
        payoffs, regrets = games.assess(x, measured)
        nash_conv = regrets.sum(axis=1)
        gap = rule.gap(games, x, measured, payoffs, regrets)
        if iteration or not resumed:
            progress.log.append((np.where(running, numbers, -1), nash_conv, payoffs))
        done = gap <= tol
        if patience:
            best = np.minimum(best, gap)
            if iteration % patience == 0:
                done |= best > 0.5 * earlier_best
                earlier_best = best
        if iteration == run.horizon:
            done[:] = True
        done &= running
        if done.any():
            ended = numbers[done]
            progress.x[ended], progress.gap[ended] = x[done], gap[done]
            progress.method[ended] = algorithm.name
            progress.iterations[ended] += iteration
            progress.messages[ended] += rule.messages[done]
            running &= ~done
            left = np.flatnonzero(running)
            if not len(left):
                return
            if len(left) < 0.75 * len(running):  # copying the batch costs about a round
                games, x, measured = games.take(left), x[left], measured[left]
                numbers, running = numbers[left], running[left]
                best, earlier_best = best[left], earlier_best[left]
                rule.keep(left)
        x = rule.round(games, x, measured)
        measured = games.measure(x)
