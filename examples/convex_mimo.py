"""A MIMO game that `MimoGame` cannot state: unequal antenna counts and a further convex set.

Each link keeps a little power in every direction, so that its receiver can go on sounding the
whole channel: Q >= floor * identity, on top of the power budget.
"""

import numpy as np

import nashgym
from nashgym.sets import PSD

SEND, RECEIVE = (2, 3, 4), (2, 2, 3)
BUDGET, FLOOR, CROSS_AMPLITUDE = 4.0, 0.05, 0.3
LINKS = range(len(SEND))

rng = np.random.default_rng(0)


def draw_channel(i, j):
    real, imaginary = rng.normal(size=(2, RECEIVE[i], SEND[j])) / np.sqrt(2)
    return (real + 1j * imaginary) * (1.0 if i == j else CROSS_AMPLITUDE)


channels = [[draw_channel(i, j) for j in LINKS] for i in LINKS]


def heard(i, q, senders):
    signals = (channels[i][j] @ q[j] @ channels[i][j].conj().T for j in senders)
    return np.eye(RECEIVE[i]) + sum(signals)


def cost(i, q):
    """Minus link i's rate in bits."""
    everything, interference = heard(i, q, LINKS), heard(i, q, [j for j in LINKS if j != i])
    return (np.linalg.slogdet(interference)[1] - np.linalg.slogdet(everything)[1]) / np.log(2)


def gradient(i, q):
    direct = channels[i][i]
    return -direct.conj().T @ np.linalg.solve(heard(i, q, LINKS), direct) / np.log(2)


def projection(antennas):
    """The set is the trace-bounded positive semidefinite one, shifted by the floor."""
    floor, rest = FLOOR * np.eye(antennas), PSD(antennas, BUDGET - FLOOR * antennas)
    return lambda q: floor + rest(q - floor)


game = nashgym.ConvexGame(
    costs=[lambda q, i=i: cost(i, q) for i in LINKS],
    gradients=[lambda q, i=i: gradient(i, q) for i in LINKS],
    sets=[projection(antennas) for antennas in SEND],
)
solution = nashgym.solve(game, start=[np.eye(antennas) for antennas in SEND])

print(f"{solution.method}: {solution.iterations} rounds, NashConv {solution.nash_conv:.1e} bit")
for i, rate in enumerate(-game.costs(solution.profile)):
    powers = np.linalg.eigvalsh(solution.profile[i]).round(3)
    print(f"link {i}, {RECEIVE[i]} x {SEND[i]}: {rate:.3f} bit, powers by direction {powers}")
