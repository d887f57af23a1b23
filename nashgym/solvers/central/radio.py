"""An equilibrium of a SISO or MIMO game, from the end of one homotopy curve or another."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import Terms
from nashgym.games.radio import RadioBatch
from nashgym.solvers.central.homotopy import Homotopy, ScaledGame
from nashgym.solvers.central.path import follow
from nashgym.solvers.central.search import Search

ATTEMPTS = 12
MOST_STEPS = 24_000  # Newton steps over all attempts, for games whose steps are cheap
FEWEST_STEPS = 100  # with fewer, few curves would reach their end
MOST_WORK = 2e11  # in arithmetic operations, roughly
MOST_ENTRIES = 2e7  # in one array; about ten are held at once
FIRST_CHECK, LAST_CHECK = 1e-6, 1e-15  # values of t


def _affordable_steps(profile: Array, limits: int) -> int:
    links, carriers = profile.shape[1:3]
    block, border = profile.size // carriers, links * limits
    entries = carriers * block * max(block, border) + border**2
    if entries > MOST_ENTRIES:
        return 0
    return int(min(MOST_STEPS, MOST_WORK / (entries * (100 + block / 4) + border**3 / 4)))


def _prior(game: ScaledGame, best: Array, attempt: int, rng: np.random.Generator) -> Array:
    """A strictly feasible profile: at first near the best one, which makes the curve short."""
    x = game.scaled(best[0])
    spread = game.shrink(game.eye * rng.uniform(0.2, 1.0, (*x.shape[:2], 1, 1)))
    mix = (0.1, 0.3, 1.0)[attempt % 3]
    return 0.9 * ((1 - mix) * game.shrink(x) + mix * spread)


def trace(games: RadioBatch, search: Search, rng: np.random.Generator) -> None:
    """Follow curves with fresh random weights until one ends at an equilibrium."""
    if _affordable_steps(search.best, 1) < FEWEST_STEPS:
        return
    form = games.matrix_form(0)
    allowance = _affordable_steps(search.best, form.weights.shape[1])
    if allowance < FEWEST_STEPS:
        return
    game = ScaledGame(form)

    def offer(x: Array) -> None:
        profile = games.project(game.profile(x, search.best))
        search.offer(profile)
        search.offer(games.sweep(profile))  # turns the barrier's tiny powers into zeros
        if not search.polished:  # where best responses are not unique, stay by the nearest
            tau = games.curvature(profile, games.measure(profile))
            search.offer(games.sweep(profile, Terms(tau, profile, np.zeros_like(profile))))

    # A curve may wander or close on itself, so none gets the whole allowance.
    first_try = min(400 + 3 * search.best.size, max(400, allowance / ATTEMPTS))
    for attempt in range(ATTEMPTS):
        stop = min(allowance, search.steps + first_try * 1.5**attempt)
        check, unchecked = FIRST_CHECK, None
        try:
            homotopy = Homotopy(game, _prior(game, search.best, attempt, rng), rng)
            for point, steps in follow(homotopy):
                search.steps += steps
                if point.t < check:
                    offer(point.slacks[0])
                    check, unchecked = point.t / 30, None
                elif unchecked is None or point.t < unchecked.t:
                    unchecked = point
                if search.polished or check < LAST_CHECK or search.steps >= stop:
                    break
        except np.linalg.LinAlgError:  # round-off spoilt this prior
            continue
        if unchecked is not None:
            offer(unchecked.slacks[0])
        if search.solved or search.steps >= allowance:
            return
