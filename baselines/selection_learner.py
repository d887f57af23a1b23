"""A model-free learner for `selection-v1`: python baselines/selection_learner.py

It is `nashgym.learning.model_free` with three things given. The first is a shaped reward:

    reward = payoff - weight * first payoff * mean over carriers of (price * power).

The price and the power, in even shares, are those that the link observes. Each training episode
draws a weight, and the network is shown the price times that weight. The second is a timetable, as
`ptra` has: in play the weight fades to 0, so that the links end on an equilibrium of the true game.
The third is the largest weight, which is chosen by the scenario's name. The network learns only how
to answer a price and how to settle.
"""

import numpy as np
from gymnasium.vector import VectorWrapper

import nashgym
from nashgym.linalg import entry_scales

UNPRICED_SHARE = 0.4  # of the training episodes
SELECTION_TIME = 0.6  # the fraction of an episode over which the weight fades


def most_weight(scenario):
    """In training, and at the start of play. Separate equilibria need a far harder push."""
    return 1.0 if scenario.name == "selection-strong-v0" else 0.1


def parts_of(observations, carriers, action_size):
    """A view (..., carriers, parts, antennas^2), whose part 2 is the power and last the price."""
    return observations.reshape(*observations.shape[:-1], carriers, -1, action_size // carriers)


class Priced(VectorWrapper):
    """Shapes each link's reward from its own observations and payoffs."""

    def __init__(self, scenario, num_games, **options):
        options["observation"] = "linear-price"
        super().__init__(nashgym.vector_env(scenario, num_games, **options))
        self.most_weight = most_weight(scenario)

    def reset(self, *, seed=None, options=None):
        observations, info = super().reset(seed=seed, options=options)
        if seed is not None:
            self.rng = np.random.default_rng(seed)
        shares = (self.rng.random(self.env.num_games) - UNPRICED_SHARE) / (1 - UNPRICED_SHARE)
        self.weights = np.repeat(self.most_weight * shares.clip(0), len(self.env.links))
        self.first_payoffs = info.get("payoff", info["rate"])
        self.first_costs = self.weigh_prices(observations)
        return observations, info

    def step(self, actions):
        observations, payoffs, *rest = super().step(actions)
        # Less the first cost, which no action affects, so that rewards start from the first payoff.
        costs = self.weigh_prices(observations) - self.first_costs
        return observations, payoffs - self.first_payoffs * costs, *rest

    def weigh_prices(self, observations):
        """Multiply the observed prices by the weight, and give each link's mean price of power."""
        space = self.single_action_space
        parts = parts_of(observations, space.nashgym["carriers"], *space.shape)
        parts[..., -1, :] *= self.weights[:, None, None]
        scales = entry_scales(space.nashgym["antennas"])
        return ((parts[..., -1, :] * parts[..., 2, :]) @ scales**2).mean(axis=-1)


class FadingPrice:
    """Plays a trained network, and shows it a price whose weight fades to 0."""

    observation, action, batched = "linear-price", "relative", True

    def __init__(self, network, weight):
        self.network, self.weight, self.training = network, weight, network.training

    def setup(self, spec):
        self.sizes, self.horizon = (spec.carriers, *spec.action_space.shape), spec.max_cycles

    def reset(self):
        self.rounds = 0
        self.network.reset()

    def __call__(self, observations):
        fade = max(1 - self.rounds / (SELECTION_TIME * self.horizon), 0) ** 2
        self.rounds += 1
        observations = observations.copy()
        parts_of(observations, *self.sizes)[..., -1, :] *= self.weight * fade
        return self.network(observations)


def priced_ppo(task):
    """A learner for `benchmark_training`."""
    task.declare("a shaped reward, and a given weight and timetable for the price")
    for network in nashgym.learning.model_free(task, learning_rate=1e-2, make_env=Priced):
        yield FadingPrice(network, most_weight(task.scenario))


if __name__ == "__main__":
    print(nashgym.benchmark_training({"priced PPO": priced_ppo}, "selection-v1"))
