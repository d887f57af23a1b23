"""A family of games that joins one with a known equilibrium (t = 1) to the radio game (t = 0).

It is a logarithmic tracing procedure in the manner of Harsanyi and Selten. At t, each link

- meets the fraction t of a fixed prior's interference and 1 - t of the real interference,
- gains t times a weighted logarithmic barrier of each of its constraints, and
- pays t times the linear price that makes the prior its best response at t = 1.

At t = 1 the links do not interact, so the prior is the only equilibrium. For almost all weights
the equilibria form a smooth curve from there, which cannot return or leave the feasible set and
so reaches t = 0, though t need not fall all the way along it.

Arrays here have the carrier first: (N, I, d, d).
"""

from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.radio import MatrixForm
from nashgym.solvers.central.blocks import (
    adjoint,
    coordinates,
    eigenvalues,
    hermitian,
    matrices,
    operator,
    product,
    sandwich,
    whitener,
)


class ScaledGame:
    """A radio game in variables X, with Q = B X B^H, that have unit noise and limits near 1.

    A forbidden direction becomes one that spends budget and sends nothing, so that every block
    has the same size and the feasible set has an interior.
    """

    def __init__(self, form: MatrixForm) -> None:
        scalar = form.channels.shape[-2:] == (1, 1)
        channels, noise, allowed, weights, peaks = (
            np.moveaxis(array.real if scalar else array.astype(complex), -3, 0) for array in form
        )
        self.eye = np.eye(allowed.shape[-1])
        is_allowed, axes = np.linalg.eigh(allowed)
        axes = axes * (is_allowed > 0.5)[..., None, :]
        forbidden = (is_allowed <= 0.5)[..., None] * self.eye
        tightness = sandwich(adjoint(axes), weights.sum(2) + product(peaks, adjoint(peaks)).sum(2))
        tightness = tightness * (1 + 1e-12 * self.eye) + forbidden
        scaling = whitener(tightness)
        self.basis = product(axes, adjoint(scaling))
        self.inverse_basis = product(product(scaling, tightness), adjoint(axes))

        whitened = product(whitener(noise)[:, :, None], channels)
        cross = product(whitened, self.basis[:, None])
        self.links = np.arange(cross.shape[1])
        self.direct = cross[:, self.links, self.links]
        cross[:, self.links, self.links] = 0
        self.cross = np.ascontiguousarray(cross)

        into_basis = adjoint(self.basis)[:, :, None]
        limits = sandwich(into_basis, weights)
        limits[:, :, 0] += forbidden
        self.limits = np.ascontiguousarray(coordinates(limits))  # (N, I, L, d * d)
        self.peaks = product(into_basis, peaks) if peaks.any() else None  # (N, I, K, d, r)

    def scaled(self, profile: Array) -> Array:
        covariances = profile.reshape(len(self.links), -1, *self.eye.shape).swapaxes(0, 1)
        x = hermitian(sandwich(self.inverse_basis, covariances))
        return x if self.basis.dtype.kind == "c" else x.real

    def profile(self, x: Array, like: Array) -> Array:
        covariances = hermitian(sandwich(self.basis, x)).swapaxes(0, 1).reshape(like.shape)
        return np.ascontiguousarray(covariances, like.dtype)

    def interference(self, x: Array) -> Array:
        return sandwich(self.cross, x[:, None]).sum(axis=2)

    def uses(self, x: Array) -> list[Array]:
        """What must stay below the identity: the limits' sums, then the peaks if there are any."""
        sums = np.einsum("kila,...kia->...il", self.limits, coordinates(x))[..., None, None]
        if self.peaks is None:
            return [sums]
        return [sums, hermitian(sandwich(adjoint(self.peaks), x[..., None, :, :]))]

    def shrink(self, x: Array) -> Array:
        """Scale each link's positive semidefinite `x` down until it is feasible."""
        sums, *peaks = self.uses(x)
        for peak in peaks:
            x = x / np.maximum(eigenvalues(peak).max(axis=(2, 3)), 1)[..., None, None]
            sums = self.uses(x)[0]
        return x / np.maximum(sums.max(axis=1), 1)


class Point(NamedTuple):
    """A point of the curve, or a direction from one.

    There is a positive definite slack and its multiplier for X itself, for the limits and, if
    there are any, for the peaks. On the curve each pair multiplies to t times its weight.
    """

    t: float
    slacks: list[Array]
    duals: list[Array]

    def moved(self, length: float, direction: "Point") -> "Point":
        return Point(
            self.t + length * direction.t,
            [a + length * b for a, b in zip(self.slacks, direction.slacks, strict=True)],
            [a + length * b for a, b in zip(self.duals, direction.duals, strict=True)],
        )


class Linearisation(NamedTuple):
    """Newton's view from a point near the curve."""

    correction: Point  # back to the curve at the same t
    tangent: Point  # along the curve, per unit of log t
    whiteners: list[Array]  # of the slacks: they make changes relative
    factors: tuple[Array, Array]  # whose determinants multiply to the Jacobian's

    def orientation(self) -> float:
        """The sign of the Jacobian's determinant, which changes wherever t turns round."""
        return float(np.prod([np.linalg.slogdet(factor)[0].prod() for factor in self.factors]))


class Homotopy:
    """The curve from the strictly feasible `prior`, with random barrier weights."""

    def __init__(self, game: ScaledGame, prior: Array, rng: np.random.Generator) -> None:
        self.game = game
        self.prior_interference = game.interference(prior)
        marginal = product(self._receivers(prior, self.prior_interference), game.direct)
        # Weights follow each link's own payoff, since links can differ by many decades.
        worth = (coordinates(marginal) * coordinates(prior)).sum(axis=(0, 2))
        worth = np.where(worth > 1e-100, worth, 1.0)[:, None, None]
        share = worth / (len(prior) * len(game.eye))

        slacks = [prior] + [np.eye(use.shape[-1]) - use for use in game.uses(prior)]
        scales = [share, 0.3 * worth[:, None] / game.limits.shape[2], share[:, None]]
        self.weights = [
            scale * rng.uniform(0.5, 1.5, (*slack.shape[:-2], 1, 1))
            for scale, slack in zip(scales, slacks, strict=False)
        ]
        duals = self._barrier_gradients([whitener(slack) for slack in slacks])
        self.start = Point(1.0, slacks, duals)
        self.price = coordinates(marginal + self._block_force(duals)) - self._limit_price(duals)

    def _receivers(self, x: Array, interference: Array) -> Array:
        """H^H times the inverse of all that each receiver hears."""
        direct = self.game.direct
        heard = np.eye(direct.shape[-2]) + interference + sandwich(direct, x)
        inverse = 1 / heard if heard.shape[-1] == 1 else np.linalg.inv(heard)
        return product(adjoint(direct), inverse)

    def _barrier_gradients(self, whiteners: list[Array]) -> list[Array]:
        return [w * product(adjoint(r), r) for w, r in zip(self.weights, whiteners, strict=True)]

    def _block_force(self, duals: list[Array]) -> Array:
        """The push on X from the constraints that act on one carrier."""
        if self.game.peaks is None:
            return duals[0]
        return duals[0] - sandwich(self.game.peaks, duals[2]).sum(axis=2)

    def _limit_price(self, duals: list[Array]) -> Array:
        return np.einsum("kila,il->kia", self.game.limits, duals[1][..., 0, 0])

    def linearise(self, point: Point) -> Linearisation:
        """Solve the primal-dual Newton equations. Raises LinAlgError outside the feasible set."""
        game, (t, slacks, duals) = self.game, point
        x, links = slacks[0], game.links
        whiteners = [whitener(slack) for slack in slacks]
        inverses = [product(adjoint(r), r) for r in whiteners]
        targets = [t * w * inverse for w, inverse in zip(self.weights, inverses, strict=True)]

        interference = game.interference(x)
        imagined = t * (self.prior_interference - interference)
        receivers = self._receivers(x, interference + imagined)
        marginal = hermitian(product(receivers, game.direct))
        vanishing = coordinates(self._block_force(targets)) - t * self.price
        residual = coordinates(marginal) - self._limit_price(duals) + vanishing
        drift = vanishing - coordinates(sandwich(receivers, imagined))

        own = operator(marginal, marginal) + operator(inverses[0], duals[0])
        if game.peaks is not None:
            own += operator(*(sandwich(game.peaks, a[2]) for a in (inverses, duals))).sum(axis=2)
        coupling = product(receivers[:, :, None], game.cross)
        blocks = (1 - t) * operator(coupling, coupling)
        blocks[:, links, links] = own

        slack, level, target = (a[1].ravel() for a in (slacks, duals, targets))
        room = slack / level
        steps, level_steps, factors = _solve_bordered(
            blocks,
            game.limits,
            room,
            np.array([residual, drift]),
            np.array([room * target - slack, room * target]),
        )

        dx = matrices(steps, x)
        moves = [dx] + [-use for use in game.uses(dx)]
        dual_moves = []
        for n, move in enumerate(moves):
            if n == 1:  # solved for above, which keeps its digits when a limit is tight
                dual_moves.append(level_steps.reshape(move.shape))
                continue
            dual_move = targets[n] - hermitian(product(product(inverses[n], move), duals[n]))
            dual_move[0] -= duals[n]
            dual_moves.append(dual_move)
        correction, tangent = (
            Point(n * t, [a[n] for a in moves], [a[n] for a in dual_moves]) for n in range(2)
        )
        return Linearisation(correction, tangent, whiteners, factors)


def _solve_bordered(
    blocks: Array, limits: Array, room: Array, forces: Array, gaps: Array
) -> tuple[Array, Array, tuple[Array, Array]]:
    """Solve `B u + W v = force` and `room * v - W^T u = gap` for a stack of right-hand sides.

    B is block diagonal over the carriers, so the work is linear in their number.
    """
    carriers, links, count, size = limits.shape
    square = blocks.swapaxes(2, 3).reshape(carriers, links * size, links * size)
    inverse = np.linalg.inv(square)
    free = inverse @ forces.reshape(len(forces), carriers, -1).transpose(1, 2, 0)
    by_link = inverse.reshape(carriers, -1, links, size).swapaxes(1, 2)
    yielding = product(by_link, limits.swapaxes(2, 3)).swapaxes(1, 2)
    both = np.concatenate([yielding.reshape(carriers, -1, links * count), free], axis=2)

    rows = limits.transpose(1, 2, 0, 3).reshape(links, count, -1)
    columns = both.reshape(carriers, links, size, -1).swapaxes(0, 1)
    used = (rows @ columns.reshape(links, carriers * size, -1)).reshape(len(room), -1)
    schur = used[:, : len(room)] + np.diag(room)
    # Rows and columns differ by many decades between weak and strong links.
    balance = np.abs(schur.diagonal())[:, None] ** -0.5
    balanced = balance * schur * balance.T
    levels = balance * np.linalg.solve(balanced, balance * (used[:, len(room) :] + gaps.T))
    steps = free - both[..., : len(room)] @ levels
    return steps.transpose(2, 0, 1).reshape(forces.shape), levels.T, (square, balanced)
