"""`diagnose`: what the paper's sufficient conditions prove about a game."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nashgym.checks import Array, numeric_array, real_number, refuse_where, spread
from nashgym.games.base import Game, GameBatch, require_game
from nashgym.games.radio import RadioGame
from nashgym.solvers.conditions import (
    MARGIN,
    Contraction,
    RadioBounds,
    exactly_semidefinite,
    largest_symmetric_eigenvalue,
)

FORMAT_VERSION = 1
EXACT_PLAYERS = 40  # at most, for rational arithmetic on the boundary of monotonicity
LABELS = {
    "gamma": "rho(Gamma) < 1",
    "m": "M positive definite",
    "upsilon": "Upsilon a P-matrix",
    "upsilon_definite": "Upsilon positive definite",
    "jg_low": "JG_low positive definite",
    "received": "low received interference",
    "generated": "low generated interference",
}


class Condition(NamedTuple):
    """A sufficient condition, which asks for `value` below 1. None: it does not apply."""

    value: float | None
    holds: bool


NOT_APPLICABLE = Condition(None, False)


def _below_one(value: Array | float) -> Condition:
    number = float(np.nan_to_num(value, nan=np.inf, posinf=np.inf))
    return Condition(number, number < 1 - MARGIN)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


@dataclass(frozen=True)
class Diagnosis:
    """What is proved about a game. The conditions are only sufficient, so None means unknown.

    Attributes:
        unique: True if the game has exactly one equilibrium.
        monotone: True if the players' gradients are monotone over the whole feasible set.
        conditions: Each condition by name, with its `value` and whether it `holds`.
        safe_tau: Above this, every schedule solves the inner games of PDA, APDA and PTRA.
        iteration_bound: Rounds of simultaneous best response that surely reach `accuracy`.
        accuracy: A distance from the equilibrium, as a fraction of each link's budget or, in a
            `ConvexGame`, of the largest distance of a player at the start.
        notes: Why a condition does not apply, or what else a proof rests on.
    """

    unique: Literal[True] | None
    monotone: Literal[True] | None
    conditions: dict[str, Condition]
    safe_tau: float | None
    iteration_bound: int | None
    accuracy: float
    notes: tuple[str, ...] = ()

    @property
    def guaranteed(self) -> tuple[str, ...]:
        """The methods of `solve` that a theorem covers, the proximal ones above `safe_tau`."""
        contracting = ("best-response",) if self.iteration_bound is not None else ()
        return contracting + (("pda", "apda", "ptra") if self.monotone else ())

    def _verdict(self) -> list[str]:
        lines = [
            "The equilibrium is unique." if self.unique else "Uniqueness is not proved.",
            "The game is monotone." if self.monotone else "Monotonicity is not proved.",
        ]
        if self.iteration_bound is not None:
            lines.append(
                "Best response is guaranteed to converge on any schedule; simultaneous updates "
                f"reach accuracy {self.accuracy:g} within {self.iteration_bound} rounds."
            )
        if self.monotone:
            tau = "large enough" if self.safe_tau is None else f"above {self.safe_tau:.3g}"
            lines.append(f"PDA, APDA and PTRA are guaranteed to converge with tau {tau}.")
        if not self.guaranteed:
            lines.append(
                "No distributed algorithm is guaranteed. The conditions are only sufficient, and "
                "the algorithms often converge without them."
            )
        return lines

    def __str__(self) -> str:
        rows = [
            f"  {LABELS[name]:<28}"
            + (
                "does not apply"
                if value is None
                else f"{'holds' if holds else 'fails'}  {value:.3g}"
            )
            for name, (value, holds) in self.conditions.items()
        ]
        heading = ["Conditions, each with a figure that must be below 1:"] if rows else []
        return "\n".join([*self._verdict(), *self.notes, *heading, *rows])

    def to_dict(self) -> dict[str, Any]:
        """The report as strict JSON, in which a value that is not finite is null."""
        return {
            "version": FORMAT_VERSION,
            "unique": self.unique,
            "monotone": self.monotone,
            "guaranteed": list(self.guaranteed),
            "conditions": {
                name: {"value": _finite(value), "holds": holds}
                for name, (value, holds) in self.conditions.items()
            },
            "safe_tau": self.safe_tau,
            "iteration_bound": self.iteration_bound,
            "accuracy": self.accuracy,
            "verdict": " ".join([*self._verdict(), *self.notes]),
        }


def _contracts(contraction: Contraction, accuracy: float) -> tuple[Condition, int | None]:
    radius = contraction.radius()
    rounds = contraction.rounds(radius, accuracy)
    return Condition(radius, rounds is not None), rounds


def _diagnose_radio(bounds: RadioBounds, accuracy: float) -> Diagnosis:
    names = ("gamma", "m", "upsilon", "jg_low", "received", "generated")
    conditions, notes = dict.fromkeys(names, NOT_APPLICABLE), []
    rounds: list[int | None] = []
    coupling = largest_symmetric_eigenvalue(np.moveaxis(bounds.coupling, 2, 0))
    leaking, shared = bounds.leaking(), bounds.shared()
    weak = (coupling < 1 - MARGIN) & ~leaking
    monotone = (weak | shared).all()
    if monotone and not weak.all():
        notes.append("The links share a receiver, so the game may have a continuum of equilibria.")
    if leaking.any() and not monotone:
        notes.append(
            "A link can interfere on a carrier, or in a direction, that it cannot use itself."
        )

    if bounds.strict():
        upsilon = bounds.upsilon()
        conditions["upsilon"], needed = _contracts(upsilon, accuracy)
        rounds.append(needed)
        conditions["jg_low"] = _below_one(coupling.max())
        conditions["received"] = _below_one(upsilon.matrix.sum(axis=1).max())
        conditions["generated"] = _below_one(upsilon.matrix.sum(axis=0).max())
        if (ratios := bounds.ratios()) is not None:
            conditions["gamma"], needed = _contracts(bounds.gamma(ratios), accuracy)
            rounds.append(needed)
            if bounds.scalar:
                conditions["m"] = _below_one(
                    largest_symmetric_eigenvalue(-np.moveaxis(ratios, 2, 0)).max()
                )
    else:
        notes.append(
            "A link may have power to spare for a dead carrier, or for a direction that its "
            "receiver cannot hear, so no condition for uniqueness applies."
        )
    return Diagnosis(
        unique=True if any(condition.holds for condition in conditions.values()) else None,
        monotone=True if monotone else None,
        conditions=conditions,
        safe_tau=_finite(bounds.safe_tau()),
        iteration_bound=min((n for n in rounds if n is not None), default=None),
        accuracy=accuracy,
        notes=tuple(notes),
    )


def _refute(games: GameBatch, alpha: Array, beta: Array) -> None:
    """Raise if the gradients at a few feasible points contradict the user's bounds."""
    rng, start = np.random.default_rng(0), games.uniform()
    scatter = np.abs(start).max() or 1.0
    for _ in range(4):
        x, y = ((start + games.project(rng.normal(start, scatter))) / 2 for _ in range(2))
        before = games.gradient(x, games.measure(x))[0]
        for j in range(games.num_players):
            moved = x.copy()
            moved[0, j] = y[0, j]
            step = y[0, j] - x[0, j]
            length = np.linalg.norm(step)
            if length <= 1e-6 * np.linalg.norm(x[0, j]):
                continue
            rates = (before - games.gradient(moved, games.measure(moved))[0]) / length
            norms = np.linalg.norm(rates, axis=1)
            slack = 1e-6 * norms + 1e-12 * np.linalg.norm(before, axis=1) / length
            if (own := rates[j] @ step / length) < alpha[j] - slack[j]:
                raise ValueError(
                    f"alpha[{j}] = {alpha[j]:g} is not a lower bound: player {j}'s cost has "
                    f"curvature {own:.6g} between two feasible points."
                )
            for i in np.flatnonzero(norms > beta[:, j] + slack):
                if i != j:
                    raise ValueError(
                        f"beta[{i}, {j}] = {beta[i, j]:g} is not an upper bound: gradients[{i}] "
                        f"changes with x[{j}] at the rate {norms[i]:.6g}."
                    )


def _diagnose_bounds(games: GameBatch, alpha: Array, beta: Array, accuracy: float) -> Diagnosis:
    _refute(games, alpha, beta)
    ones = np.ones(len(alpha))
    matrix = np.where(alpha[:, None] > 0, beta / alpha[:, None], np.inf)
    upsilon, rounds = _contracts(Contraction(matrix, ones, ones), accuracy)
    definite = _below_one(
        largest_symmetric_eigenvalue(beta / np.sqrt(alpha) / np.sqrt(alpha)[:, None])
    )
    monotone = definite.holds or (
        len(alpha) <= EXACT_PLAYERS and exactly_semidefinite(np.diag(alpha) - beta)
    )
    conditions = {
        "upsilon": upsilon,
        "upsilon_definite": definite,
        "received": _below_one(matrix.sum(axis=1).max()),
        "generated": _below_one(np.where(alpha > 0, beta.sum(axis=0) / alpha, np.inf).max()),
    }
    unique = any(condition.holds for condition in conditions.values())
    premise = ", and on there being an equilibrium" if monotone and not unique else ""
    return Diagnosis(
        unique=True if unique else None,
        monotone=True if monotone else None,
        conditions=conditions,
        safe_tau=_finite(max(float((beta.sum(axis=1) - alpha).max()), 0.0)),
        iteration_bound=rounds,
        accuracy=accuracy,
        notes=(f"This rests on the bounds alpha and beta that you gave{premise}.",),
    )


def diagnose(
    game: Game,
    *,
    alpha: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    accuracy: float = 1e-6,
) -> Diagnosis:
    """Test the sufficient conditions for uniqueness, monotonicity and convergence.

    Args:
        alpha: For a `ConvexGame`, scalar or (I,): the least eigenvalue of each cost's Hessian in
            the player's own strategy, over the feasible set, or a lower bound on it.
        beta: For a `ConvexGame`, scalar or (I, I): `beta[i, j]` bounds the spectral norm of the
            Jacobian of `gradients[i]` in `x[j]`. The diagonal is ignored.
        accuracy: What `iteration_bound` is for.
    """
    players = require_game(game).num_players
    accuracy = real_number("accuracy", accuracy, 0, 1, above=True)
    with np.errstate(all="ignore"):  # a bound that overflows proves nothing, which is right
        if isinstance(game, RadioGame):
            if alpha is not None or beta is not None:
                raise ValueError("alpha and beta are for a ConvexGame; a radio game has its own.")
            return _diagnose_radio(RadioBounds(game.batch.matrix_form(0)), accuracy)
        if alpha is None and beta is None:
            advice = "Pass alpha and beta, your bounds on the Jacobian, to test the conditions."
            return Diagnosis(None, None, {}, None, None, accuracy, (advice,))
        if alpha is None or beta is None:
            raise ValueError("Expected both alpha and beta, got only one of them.")
        least = spread("alpha", numeric_array("alpha", alpha), (players,))
        most = spread("beta", numeric_array("beta", beta), (players, players))
        np.fill_diagonal(most, 0.0)
        for name, bound in (("alpha", least), ("beta", most)):
            refuse_where(bound < 0, name, bound, "non-negative")
        return _diagnose_bounds(game.batch, least, most, accuracy)
