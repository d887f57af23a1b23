"""The same work in plain NumPy, for games with a budget alone and noise 1."""

import numpy as np


class Batch:
    """The vector environment, with own-rate rewards, local observations and next-step resets."""

    def __init__(self, games: int, links: int, carriers: int, taps: int, seed: int) -> None:
        self.rngs = [np.random.default_rng(seed + game) for game in range(games)]
        self.shape, self.taps, self.budget = (games, links, carriers), taps, float(carriers)
        self.dft = np.exp(-2j * np.pi * np.outer(range(taps), range(carriers)) / carriers)
        self.mean = np.where(np.eye(links), 1.0, 0.1)[..., None] / (2 * taps)

    def reset(self) -> np.ndarray:
        games, links, carriers = self.shape
        taps = np.array([rng.standard_normal((links**2, 2 * self.taps)) for rng in self.rngs])
        response = (taps.view(complex) @ self.dft).reshape(games, links, links, carriers)
        self.cross, own = (response.real**2 + response.imag**2) * self.mean, np.arange(links)
        self.direct = self.cross[:, own, own]
        self.cross[:, own, own] = 0
        self.snr_feature, self.steps = self.feature(self.direct), 0
        return self.play(np.ones(self.shape))[0]

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.steps == 64:
            return self.reset(), np.zeros(len(actions))
        if not np.isfinite(actions).all():
            raise ValueError("actions must be finite")
        self.steps += 1
        shares = (actions.reshape(self.shape).astype(float).clip(-1, 1) + 1) / 2
        return self.play(self.budget * shares / np.maximum(shares.sum(2, keepdims=True), 1))

    def play(self, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain = self.direct / (1 + np.einsum("bijk,bjk->bik", self.cross, powers))
        features = [self.snr_feature, self.feature(gain), self.feature(1 + powers)]
        observations = np.stack(features, axis=-1).reshape(len(powers), -1)
        return observations, np.log2(1 + gain * powers).sum(axis=(1, 2))

    @staticmethod
    def feature(ratios: np.ndarray) -> np.ndarray:
        return (np.log(ratios.astype(np.float32)) / np.float32(np.log(100))).clip(-8, 8)


def water_fill(floors: np.ndarray, budget: float) -> np.ndarray:
    ordered = np.sort(floors)
    levels = (budget + ordered.cumsum()) / np.arange(1, len(floors) + 1)
    return np.maximum(levels.min() - floors, 0)


def equilibrium(gains: np.ndarray, budget: float, tol: float = 1e-8) -> np.ndarray:
    """Sequential water-filling, to the same relative NashConv as `solve`."""
    links, _, carriers = gains.shape
    direct = np.einsum("iik->ik", gains)
    cross = gains * (1 - np.eye(links))[..., None]
    x = np.full((links, carriers), budget / carriers)
    for _ in range(1000):
        for i in range(links):
            x[i] = water_fill((1 + (cross[i] * x).sum(axis=0)) / direct[i], budget)
        floors = (1 + np.einsum("ijk,jk->ik", cross, x)) / direct
        best = np.array([water_fill(own, budget) for own in floors])
        if np.log2(1 + best / floors).sum() <= (1 + tol) * np.log2(1 + x / floors).sum():
            return x
    raise ArithmeticError("water-filling did not converge")
