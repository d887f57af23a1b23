import cvxpy as cp
import numpy as np
import pytest

from nashgym.sets import PSD, Ball, Box, Polyhedron, Simplex


def random_set(kind, rng):
    """A set, a CVXPY variable and the same set as constraints on it."""
    x = cp.Variable(5)
    if kind == "box":
        low = np.array([0, -1, -np.inf, 2, 0.5])
        return Box(low, 2), x, [x[[0, 1, 3, 4]] >= low[[0, 1, 3, 4]], x <= 2]
    if kind == "simplex":
        return Simplex(5, total=3), x, [x >= 0, cp.sum(x) == 3]
    if kind == "ball":
        x, centre = cp.Variable(5, complex=True), rng.normal(size=5) * 1j
        return Ball(1.5, centre), x, [cp.norm(x - centre) <= 1.5]
    if kind == "psd":
        x = cp.Variable((3, 3), hermitian=True)
        return PSD(3, trace=2), x, [x >> 0, cp.real(cp.trace(x)) <= 2]
    a, a_eq, inside = rng.normal(size=(9, 5)), rng.normal(size=(2, 5)), rng.normal(size=5)
    a[8] = a[7]
    b = a @ inside + rng.exponential(size=9) * (rng.random(9) > 0.3)
    if kind == "polyhedron":
        return Polyhedron(a, b), x, [a @ x <= b]
    return Polyhedron(a, b, a_eq, a_eq @ inside), x, [a @ x <= b, a_eq @ x == a_eq @ inside]


KINDS = ["box", "simplex", "ball", "psd", "polyhedron", "equalities"]


def random_point(variable, rng):
    point = rng.normal(size=variable.shape)
    return point + 1j * rng.normal(size=variable.shape) if variable.is_complex() else point


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_projections_agree_with_cvxpy(kind, seed):
    rng = np.random.default_rng(seed)
    region, variable, constraints = random_set(kind, rng)
    point = 2 * random_point(variable, rng)
    cp.Problem(cp.Minimize(cp.sum_squares(variable - point)), constraints).solve(cp.CLARABEL)
    np.testing.assert_allclose(region(point), variable.value, atol=3e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_points_from_any_distance_land_in_the_set(kind):
    rng = np.random.default_rng(0)
    for _ in range(200):
        region, variable, constraints = random_set(kind, rng)
        nearest = region(random_point(variable, rng) * 10 ** rng.uniform(-3, 13))
        size = max(np.abs(nearest).max(), 1)
        variable.value = nearest
        assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-10 * size
        np.testing.assert_allclose(region(nearest), nearest, atol=1e-10 * size)


def test_shapes_are_declared_by_arrays_or_by_argument():
    assert Box(0, 1).shape is Simplex().shape is Ball().shape is None
    assert Box([0, 0], 1).shape == Box(0, 1, shape=2).shape == Simplex(2).shape == (2,)
    assert Ball(shape=(2, 3)).shape == (2, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(1, 0), "empty"),
        (lambda: Box(np.nan, 1), "NaN"),
        (lambda: Box([0, 0], [1, 1, 1]), "shapes that agree"),
        (lambda: Box(0, 1)(np.array([1j])), "real"),
        (lambda: Simplex(3)(np.ones(2)), r"shape \(3,\)"),
        (lambda: Simplex(0), "whole number"),
        (lambda: Ball(-1), "radius"),
        (lambda: PSD(2, -1), "trace"),
        (lambda: Polyhedron([[1], [-1]], [0, -1]), "empty"),
        (lambda: Polyhedron([[0, 0]], [-1]), "empty"),
        (lambda: Polyhedron([[1, 1]], [0, 1]), "shapes"),
        (lambda: Polyhedron([[1, 1]], [0], a_eq=[[1, 1]]), "b_eq"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
