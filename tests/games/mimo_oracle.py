"""Random MIMO games, and their best responses by CVXPY from the arguments alone."""

import warnings

import numpy as np
import scipy.linalg


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def dagger(a):
    return a.conj().swapaxes(-1, -2)


def hermitian(rng, *shape):
    a = gaussian(rng, *shape)
    return (a + dagger(a)) / 2


def random_arguments(rng, links=2, carriers=2, rx=2, tx=2, null=0, soft=0, peak=0):
    """MimoGame's arguments at full shape, with coloured noise and limits that often bind."""
    colour = gaussian(rng, links, carriers, rx, rx)
    cross = np.where(np.eye(links), 1.0, 0.3)[..., None, None, None]

    def limits(count, size):
        widths = rng.integers(1, tx + 1, count)
        return [
            (gaussian(rng, links, carriers, tx, r), size * rng.uniform(0.2, 2, links))
            for r in widths
        ]

    return {
        "channels": cross * gaussian(rng, links, links, carriers, rx, tx),
        "noise": 0.5 * np.eye(rx) + 0.3 * colour @ dagger(colour),
        "budget": carriers * rng.uniform(1, 4, links),
        "null": gaussian(rng, links, carriers, tx, null) if null else None,
        "soft": limits(soft, carriers),
        "peak": limits(peak, 1.0),
    }


def awkward_arguments(rng):
    """A game with some of everything that can go wrong, in any unit and at any SNR."""
    carriers, rx, tx = rng.choice([1, 2, 3, 8, 24]), rng.integers(1, 5), rng.integers(1, 5)
    null = rng.integers(1, tx + 1) * (rng.random() < 0.3)
    peak = rng.integers(1, 3) * (rng.random() < 0.4)
    game = random_arguments(rng, 2, carriers, rx, tx, null, rng.integers(4), peak)
    channels = game["channels"]

    def sometimes(chance=0.12):
        return rng.random() < chance

    if sometimes():
        channels[:] = channels[..., :1] * channels[..., :1, :]
    if sometimes():
        channels[:, :, rng.random(carriers) < 0.5] = 0
    if sometimes():
        channels[:] = channels[:, :, :1]
    if sometimes(0.05):
        channels[0, 0], game["noise"][0] = np.eye(rx, tx), np.eye(rx)
    if sometimes():
        game["soft"] += [
            (np.tile(np.eye(tx, dtype=complex)[:, [a]], (2, carriers, 1, 1)), game["budget"] / tx)
            for a in range(tx)
        ]
    for kind in ("soft", "peak"):
        for directions, limit in game[kind]:
            limit *= rng.choice([1, 1, 1, 1, 100, 1e-3, 1e-3, 1e-9, 0])
            if sometimes():
                directions[..., -1] = 2 * directions[..., 0]
            if sometimes():
                directions[:, rng.random(carriers) < 0.5] = 0
            if sometimes(0.05):
                directions[0, ..., 0] = channels[0, 0, :, 0].conj()
        if game[kind] and sometimes():
            game[kind].append(tuple(part.copy() for part in game[kind][0]))
    if null and sometimes(0.3):
        game["null"][..., -1] = rng.choice([0, 3]) * game["null"][..., 0]
    if sometimes(0.03):
        game["budget"][0] = 0
    channels *= 10 ** (rng.choice([0, rng.uniform(-60, 60), -60, 60], p=[0.3, 0.5, 0.1, 0.1]) / 20)
    return in_units(game, *((1e-3, 1e-7) if sometimes(0.3) else (1.0, 1.0)))


def in_units(game, power, amplitude):
    """The same game with powers, and the amplitudes of all channels, multiplied by these."""
    received = power * amplitude**2
    return {
        "channels": game["channels"] * amplitude,
        "noise": game["noise"] * received,
        "budget": game["budget"] * power,
        "null": None if game["null"] is None else game["null"] * amplitude,
        "soft": [(g * amplitude, limit * received) for g, limit in game["soft"]],
        "peak": [(f * amplitude, limit * received) for f, limit in game["peak"]],
    }


def whitened_channel(game, x, link):
    h = game["channels"][link]
    others = np.arange(len(x)) != link
    measured = game["noise"][link] + (h @ x @ dagger(h))[others].sum(axis=0)
    return np.linalg.solve(np.linalg.cholesky(measured), h[link])


def objective(game, x, link, own, tau=0.0, centre=0.0, price=0.0):
    """The link's priced proximal payoff in bits, if it plays `own` against `x`."""
    h = whitened_channel(game, x, link)
    rate = np.log1p(np.linalg.eigvalsh(h @ own @ dagger(h))).sum() / np.log(2)
    return rate - (np.conj(price) * own).real.sum() - tau / 2 * (abs(own - centre) ** 2).sum()


def limit_use(game, link, own):
    """The fraction that `own` uses of the budget and of each soft and peak limit."""

    def seen(directions):
        return np.linalg.eigvalsh(dagger(directions[link]) @ own @ directions[link])

    return {
        "budget": [np.einsum("kaa->", own).real / game["budget"][link]],
        "soft": [seen(g).sum() / limit[link] for g, limit in game["soft"]],
        "peak": [seen(f).max() / limit[link] for f, limit in game["peak"]],
    }


def cvxpy_response(game, x, link, tau=0.0, centre=None, price=None, rate=True):
    """The link's response by CVXPY, with `centre` and `price` shaped like its own strategy."""
    import cvxpy as cp

    h = whitened_channel(game, x, link)
    carriers, rx, tx = h.shape
    covariances, constraints, payoff = [], [], 0
    for k in range(carriers):
        basis = np.eye(tx)
        if game["null"] is not None:
            basis = scipy.linalg.null_space(dagger(game["null"][link, k]))
        size = basis.shape[1]
        free = cp.Variable((size, size), hermitian=True) if size > 1 else cp.Variable((1, 1))
        q = basis @ free @ dagger(basis)
        covariances.append(q)
        constraints.append(free >> 0)
        for f, limit in game["peak"]:
            seen = cp.hermitian_wrap(dagger(f[link, k]) @ q @ f[link, k] / limit[link])
            constraints.append(np.eye(f.shape[-1]) - seen >> 0)
        if rate:
            payoff += cp.log_det(cp.hermitian_wrap(np.eye(rx) + h[k] @ q @ dagger(h[k]))) / np.log(
                2
            )
        if price is not None:
            payoff -= cp.real(cp.trace(price[k] @ q))
        if tau:
            gap = q - centre[k]
            payoff -= tau / 2 * (cp.sum_squares(cp.real(gap)) + cp.sum_squares(cp.imag(gap)))
    everywhere = np.broadcast_to(np.eye(tx), (len(x), carriers, tx, tx))
    for g, limit in [(everywhere, game["budget"]), *game["soft"]]:
        weights = g[link] @ dagger(g[link]) / limit[link]
        loads = [cp.real(cp.trace(w @ q)) for w, q in zip(weights, covariances, strict=True)]
        constraints.append(sum(loads) <= 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the callers judge the accuracy themselves
        problem = cp.Problem(cp.Maximize(payoff), constraints)
        try:
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        except cp.SolverError:  # Clarabel now and then stalls so near the optimum
            problem.solve(cp.SCS, eps=1e-10, max_iters=100_000)
    return np.array([q.value for q in covariances])
