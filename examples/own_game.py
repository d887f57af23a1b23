"""Define a utility and an algorithm, train PPO on that game, and rank both by exact NashConv."""

import numpy as np
from stable_baselines3 import PPO

import nashgym


class Thrifty(nashgym.Utility):
    """A link wants rate, but pays more and more for power."""

    def payoff(self, rate, power):
        return rate - 0.05 * power**2


class Halfway(nashgym.algorithms.Algorithm):
    """Every link moves halfway to its best response."""

    def round(self, games, x, measured):
        return (x + games.respond(measured)) / 2


def draw_game(rng):
    gains = rng.exponential(size=(3, 3, 4)) * np.where(np.eye(3), 2.0, 0.5)[..., None]
    return nashgym.SisoGame(gains, budget=8.0, utility=Thrifty())


env = nashgym.learning.SharedPolicyVecEnv(draw_game, num_games=32)
model = PPO("MlpPolicy", env, gamma=0.0, n_steps=16, batch_size=256, learning_rate=2e-3, seed=0)
model.learn(40_000)

policies = {"halfway": Halfway(), "ppo": model, "uniform": "uniform"}
result = nashgym.evaluate(policies, draw_game, episodes=50, max_cycles=16, baselines=[])
print(result.to_text(["total_payoff", "nash_conv", "relative_nash_conv"]))
