"""Our model-free learner: PPO with one policy for all the links that learn, each paid its payoff.

It sees only observations and rewards, and never asks the game for a best response, a gradient or a
counterfactual. The method is proximal policy optimisation (Schulman et al., 2017). It maximises

    mean of min(ratio A, clip(ratio, 1 - CLIP, 1 + CLIP) A),   A = G(t) - V(t) - b(t),

where ratio is an action's probability under the new weights over that under the old ones. G is the
lambda-return of the changes in a link's reward r, and the value V is its estimate:

    G(t) = r(t) - r(t - 1) + discount ((1 - lambda) V(t + 1) + lambda G(t + 1)).

Changes have the same best policy as the rewards themselves, and vary far less between games. With a
discount of 0, V is 0 too, and a link learns to raise its payoff in the round at hand, as an
equilibrium asks. With more, it also learns what the others will do in return.

Near an equilibrium a link's own exploration barely moves its reward, while that of the others
moves it a lot. So the baseline b is also shown d[m], the change that followed in the logarithm of
the interference floor of mode m, which is a carrier unless the link has several antennas:

    b = sum over modes m of <v[m], (0.3, d[m], d[m] tanh(d[m]) / 2)>.

V and v are linear heads on the policy's last hidden layer, which only training uses. A link's
action does not affect the interference that it meets in the same round, so this input-dependent
baseline (Mao et al., 2019) lowers the variance and adds no bias. The action does affect later
interference, so b stays out of the returns of earlier rounds.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from nashgym.checks import Array, real_number, whole_number
from nashgym.policies.link_vector import vector_env
from nashgym.policies.trained.base import MODEL_FREE, NetworkConfig
from nashgym.policies.trained.incremental import (
    FeatureMemory,
    IncrementalPolicy,
    NetworkInputs,
    numpy_relu,
    run_network,
)
from nashgym.scenarios.registry import ScenarioLike

WIDTH = 32
LINKS = 256  # that learn at once, over all games
LEAST_UPDATES = 20  # a budget too small for that many gets smaller batches
MINIBATCH = 256  # agent steps
LEARNING_RATE = 5e-3
DISCOUNT_AMONG_OPPONENTS = 0.9
GAE_LAMBDA = 0.8
CLIP = 0.2
MOST_LOG_RATIO = 2.0
MOST_ADVANTAGE = 5.0  # standard deviations
VALUE_WEIGHT, BASELINE_WEIGHT = 0.2, 0.05
HEAD_SCALE = 0.3  # of the heads' sums over the modes


class Exploration(NamedTuple):
    """How training episodes are played. One batch of them makes one update."""

    rounds: int
    first_noise: float  # an action's standard deviation in even shares, which falls geometrically
    last_noise: float
    action_penalty: float  # against drift along the directions that the projection ignores


# A best response is learned most exactly with little noise. Other links react only to more.
MYOPIC = Exploration(12, 0.4, 0.1, 1e-5)
FAR_SIGHTED = Exploration(16, 0.3, 0.3, 1e-4)


class Batch(NamedTuple):
    """Agent steps along the first axis. The first three fields are the `NetworkInputs`."""

    features: Any
    shares: Any
    cross: Any
    changes: Any  # the actions taken, in the modes' basis
    log_probabilities: Any  # up to a constant
    baseline_inputs: Any  # (steps, modes, 3)
    values: Any  # V, as it was in play
    returns: Any  # G
    advantages: Any  # A, standardised
    scales: Any  # the standard deviation of A in the step's round


def model_free(
    task: Any,
    discount: float | None = None,
    *,
    learning_rate: float = LEARNING_RATE,
    make_env: Callable[..., Any] = vector_env,
) -> Iterator[IncrementalPolicy]:
    """Train a policy for radio links from their own observations and payoffs.

    It is a learner for `benchmark_training`, and needs the train extra.

    Args:
        task: Has `scenario`, `seed`, and `steps`, the budget of agent steps. An agent step is one
            link acting once. If it has `opponents` too, link 0 learns among them.
        discount: The weight of the next round's return, from 0 to 0.9999. By default it is 0.9
            among opponents, and otherwise 0.
        learning_rate: Adam's at the start. It falls linearly to 0.
        make_env: Is called in place of `vector_env`, and may wrap that, as to shape the rewards.

    Yields:
        The policy before training, and after each update. The last comes within the budget. Each
        runs without torch, on any number of links and carriers.

    Example:
        >>> from types import SimpleNamespace
        >>> task = SimpleNamespace(scenario="nash-weak-v0", seed=0, steps=2000)
        >>> *_, policy = model_free(task)
        >>> policy.observation, policy.action
        ('linear', 'relative')
    """
    opponents = getattr(task, "opponents", None)
    if discount is None:
        discount = default_discount(opponents)
    ppo = ModelFreePpo(
        task.scenario, task.seed, task.steps, opponents, discount, learning_rate, make_env
    )
    return ppo.policies()


def default_discount(opponents: Any) -> float:
    return 0.0 if opponents is None else DISCOUNT_AMONG_OPPONENTS


class ModelFreePpo:
    """A run of `model_free`. `steps`, `module` and `optimiser` are all of its state.

    Attributes:
        steps, total_steps, iteration_steps: Agent steps so far, at most, and in one `iterate`.
        module: The weights of the policy and of the two heads.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        seed: int,
        total_steps: int,
        opponents: Any,
        discount: float,
        learning_rate: float,
        make_env: Callable[..., Any] = vector_env,
    ) -> None:
        self.seed = whole_number("seed", seed, 0)
        self.steps, self.total_steps = 0, whole_number("steps", total_steps)
        self.discount = real_number("discount", discount, 0, 0.9999)
        self.learning_rate = real_number("learning_rate", learning_rate, 0, above=True)
        self.exploration = FAR_SIGHTED if self.discount else MYOPIC

        links = 1 if opponents is not None else vector_env(scenario, 1).num_envs
        game_rounds = self.total_steps // (LEAST_UPDATES * links)  # what one update can afford
        self.rounds = max(min(self.exploration.rounds, game_rounds), 1)
        games = max(min(LINKS // links, game_rounds // self.rounds), 1)
        self.iteration_steps = games * links * self.rounds
        interface = {"observation": "linear", "action": "relative", "reward": "payoff"}
        self.env = make_env(
            scenario, games, opponents=opponents, max_cycles=self.rounds, **interface
        )

        spaces = self.env.single_observation_space, self.env.single_action_space
        self.label = dict(spaces[0].nashgym)
        inputs, outputs = (space.shape[0] // self.label["carriers"] for space in spaces)
        self.network = NetworkConfig("incremental", self.label["kind"], inputs, outputs, WIDTH, 2)
        self.arrays = _initial_weights(self.network, np.random.default_rng(self.seed))
        self.arrays["heads"] = np.zeros((WIDTH, 4), np.float32)
        # The tensors share the arrays' memory, so that play, in NumPy, follows the optimiser.
        self.module = torch.nn.ParameterList(map(torch.from_numpy, self.arrays.values()))
        self.tensors = dict(zip(self.arrays, self.module, strict=True))
        self.optimiser = torch.optim.Adam(self.tensors.values(), fused=True)

    def policy(self) -> IncrementalPolicy:
        """A copy of the policy as it is now, without exploration."""
        weights = {name: w[None].copy() for name, w in self.arrays.items() if name != "heads"}
        policy = IncrementalPolicy(self.network, weights, MODEL_FREE)
        policy.trained_on, policy.trained_steps = dict(self.label), self.steps
        return policy

    def policies(self) -> Iterator[IncrementalPolicy]:
        """The policy now, and after each iteration that the steps allow."""
        try:
            yield self.policy()
            while self.steps + self.iteration_steps <= self.total_steps:
                self.iterate()
                yield self.policy()
        finally:
            self.env.close()

    def iterate(self) -> None:
        """Play one episode in each game, and learn from it."""
        # Each iteration has a generator of its own, so a resumed run draws what the whole would.
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[self.steps]))
        progress, exploration = self.steps / self.total_steps, self.exploration
        noise = exploration.first_noise ** (1 - progress) * exploration.last_noise**progress
        self.optimiser.param_groups[0]["lr"] = self.learning_rate * (1 - progress)
        self._update(self._play_episodes(noise, rng), noise, rng)
        self.steps += self.iteration_steps

    def _play_episodes(self, noise: float, rng: np.random.Generator) -> Batch:
        """Play from a reset to the end, with Gaussian noise on every action."""
        observations, info = self.env.reset(seed=int(rng.integers(2**62)))
        last_rewards = info["payoff" if "payoff" in info else "rate"]  # of equal power
        memory, rounds, estimates = FeatureMemory(self.network), [], []
        inputs = memory.read(observations)
        for _ in range(self.rounds):
            means, hidden = run_network(self.arrays, inputs, numpy_relu)
            draws = rng.standard_normal(means.shape, np.float32)
            changes = means + noise * draws
            observations, rewards, *_ = self.env.step(memory.actions(changes))
            next_inputs = memory.read(observations)

            d = memory.floor_changes()
            baseline_inputs = np.stack([np.full_like(d, HEAD_SCALE), d, d * np.tanh(d) / 2], 2)
            rounds.append((*inputs, changes, -0.5 * (draws**2).sum(axis=1), baseline_inputs))
            gains = (rewards - last_rewards).astype(np.float32)
            estimates.append((gains, *_critic(self.arrays, hidden, baseline_inputs)))
            inputs, last_rewards = next_inputs, rewards

        gains, values, baselines = map(np.stack, zip(*estimates, strict=True))
        # An episode is cut short and never ends, so V stands for the rounds that would follow.
        hidden = run_network(self.arrays, inputs, numpy_relu)[1]
        last_values, _ = _critic(self.arrays, hidden, baseline_inputs)
        returns = lambda_returns(gains, np.vstack([values[1:], last_values]), self.discount)
        advantages = returns - values - baselines
        # By round, since late rounds have far smaller gains.
        scales = np.broadcast_to(advantages.std(axis=1, keepdims=True) + 1e-9, advantages.shape)
        advantages = (advantages - advantages.mean(axis=1, keepdims=True)) / scales
        advantages = advantages.clip(-MOST_ADVANTAGE, MOST_ADVANTAGE)
        fields = (*zip(*rounds, strict=True), values, returns, advantages, scales)
        return Batch(*(torch.from_numpy(np.concatenate(field)) for field in fields))

    def _update(self, batch: Batch, noise: float, rng: np.random.Generator) -> None:
        """One pass over the batch, in shuffled minibatches."""
        threads, size = torch.get_num_threads(), len(batch.changes)
        torch.set_num_threads(1)  # so that results do not depend on the number of cores
        try:
            for indices in np.array_split(rng.permutation(size), max(round(size / MINIBATCH), 1)):
                chosen = torch.from_numpy(indices)
                self.optimiser.zero_grad()
                self._loss(Batch(*(field[chosen] for field in batch)), noise).backward()
                self.optimiser.step()
        finally:
            torch.set_num_threads(threads)

    def _loss(self, batch: Batch, noise: float) -> Any:
        inputs = NetworkInputs(batch.features, batch.shares, batch.cross)
        means, hidden = run_network(self.tensors, inputs, torch.relu)
        log_probabilities = -0.5 * ((batch.changes - means) / noise).square().sum(1)
        ratios = (log_probabilities - batch.log_probabilities).clamp(max=MOST_LOG_RATIO).exp()
        clipped = ratios.clamp(1 - CLIP, 1 + CLIP)
        objective = torch.minimum(ratios * batch.advantages, clipped * batch.advantages).mean()
        # The objective's gradient is of order 1 / noise, which this factor takes out.
        loss = self.exploration.action_penalty * means.square().sum(1).mean() - noise * objective

        def error(estimates: Any) -> Any:
            scaled = estimates / batch.scales, batch.returns / batch.scales
            return torch.nn.functional.huber_loss(*scaled, delta=2.0)

        values, baselines = _critic(self.tensors, hidden, batch.baseline_inputs)
        loss = loss + BASELINE_WEIGHT * error(batch.values + baselines)
        return loss + VALUE_WEIGHT * error(values) if self.discount else loss


def lambda_returns(rewards: Array, next_values: Array, discount: float) -> Array:
    """G of the module's docstring, from arrays (rounds, links). It ends on the last value."""
    returns, following = np.empty_like(rewards), next_values[-1]
    for t in reversed(range(len(rewards))):
        ahead = (1 - GAE_LAMBDA) * next_values[t] + GAE_LAMBDA * following
        returns[t] = following = rewards[t] + discount * ahead
    return returns


def _critic(weights: dict[str, Any], hidden: Any, baseline_inputs: Any) -> tuple[Any, Any]:
    """V and b, from the last hidden layer (rows, modes, WIDTH)."""
    heads = (hidden.reshape(-1, WIDTH) @ weights["heads"]).reshape(*hidden.shape[:2], -1)
    return HEAD_SCALE * heads[..., 0].sum(1), (heads[..., 1:] * baseline_inputs).sum((1, 2))


def _initial_weights(config: NetworkConfig, rng: np.random.Generator) -> dict[str, Array]:
    """Random hidden layers, and outputs near zero: the first policy keeps its strategy."""
    scales = {"first.weight": 1.0, "second.weight": 1.0, "pool.weight": 0.5, "last.weight": 0.01}
    return {
        name: (scales.get(name, 0.0) / shape[0] ** 0.5 * rng.normal(size=shape)).astype(np.float32)
        for name, shape in IncrementalPolicy.shapes(config).items()
    }
