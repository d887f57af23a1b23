"""The trainers that take gradients through the game: one loop, and three losses.

With g_t the relative NashConv in round t of an episode, R_t its sum rate, and mean_t a mean over
the rounds with weights min(t, 8)^2, the losses are

    unrolled:       mean_t log10 g_t
    lagrangian:     mean_t (log10 g_t - 20 log10 R_t) + multiplier * cost
    rate-gradient:  -log(weighted sum rate), of each round by itself.

The first two use backpropagation through time. All three use Adam (Kingma and Ba, 2015), with the
gradient's norm clipped.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.learning.torch_games import (
    TorchSharedLimits,
    capped_rates,
    power_control_problem,
    torch_games,
)
from nashgym.learning.trainer import TrainConfig, Trainer, check_memory
from nashgym.policies.trained import rule, sharing
from nashgym.policies.trained.base import (
    BUDGETS_ALONE,
    THROUGH_THE_GAME,
    NetworkConfig,
    Requirements,
    unmet_requirement,
)
from nashgym.policies.trained.checkpoint import weight_shapes
from nashgym.policies.trained.feedforward import STANDARDISATION
from nashgym.policies.trained.power_control import (
    NODE_FEATURES,
    PowerPolicy,
    power_shares,
)
from nashgym.scenarios.base import Impairments, Scenario
from nashgym.scenarios.registry import get_scenario
from nashgym.step_budget import GAME_MODEL, rekey

FULL_WEIGHT_ROUND = 8  # earlier rounds count less, so that a rule may look ahead

Loss = tuple[Tensor, dict[str, Tensor]]  # what to descend, and values for the log


class GradientTrainer(Trainer):
    """Descends each of a subclass's `losses` in turn. The subclass's `__init__` calls `build`.

    Attributes:
        requirements: What it needs of the games that it trains on.
        gains: The scale of each kind of layer's first weights, which are orthogonal.
    """

    requirements: ClassVar[Requirements]
    gains: ClassVar[dict[str, float]]
    training = THROUGH_THE_GAME
    max_gradient_norm = 1.0

    def __init__(self, scenario: Scenario, config: TrainConfig, steps: int = 0) -> None:
        super().__init__(scenario, config, steps)
        self.scenarios = [scenario, *map(get_scenario, config.also)]
        for one in self.scenarios:
            if reason := unmet_requirement(self.requirements, one.sample):
                raise ValueError(
                    f"The {config.algorithm} algorithm cannot train on {one.name}: {reason}."
                )
        self.rng = np.random.default_rng([config.seed, steps])

    def build(self, inputs: int, outputs: int, activations: int) -> None:
        """Make the weights and the optimiser. Training will hold `activations` numbers at once."""
        config = self.config
        self.network = NetworkConfig(
            config.network, config.observation, inputs, outputs, config.width, config.depth
        )
        check_memory(self.network, activations)
        shapes = weight_shapes(self.network)
        self.weights = {name: self.initial_weight(name, shape) for name, shape in shapes.items()}
        learned = {
            n: torch.nn.Parameter(w) for n, w in self.weights.items() if n not in STANDARDISATION
        }
        self.weights |= learned
        self.module = torch.nn.ParameterList(learned.values())
        self.optimisers = [torch.optim.Adam(learned.values(), betas=(0.9, 0.99), fused=True)]

    @cached_property
    def generator(self) -> torch.Generator:
        """Torch's random numbers, seeded from `rng` on first use."""
        return torch.Generator().manual_seed(int(self.rng.integers(2**63)))

    def initial_weight(self, name: str, shape: tuple[int, ...]) -> Tensor:
        if name.endswith("weight"):
            gain = next(gain for kind, gain in self.gains.items() if name.startswith(kind))
            return torch.nn.init.orthogonal_(torch.zeros(shape), gain, self.generator)
        # The features are of order 1 already, so they are not standardised.
        return torch.ones(shape) if name == "scale" else torch.zeros(shape)

    @abstractmethod
    def losses(self) -> Iterator[Loss]:
        """The losses of one iteration. The weights are updated before the next one is taken."""

    def iterate(self) -> dict[str, float]:
        if self.budget is not None:
            self.budget.note(GAME_MODEL)
            self.budget.spend(self.iteration_steps)
        (optimiser,), logs = self.optimisers, []
        optimiser.param_groups[0]["lr"] = self.learning_rate_at(self.steps)
        for loss, logged in self.losses():
            optimiser.zero_grad()
            loss.backward()
            norm = torch.nn.utils.clip_grad_norm_(self.module.parameters(), self.max_gradient_norm)
            if norm.isfinite():
                optimiser.step()
            logs.append({name: value.item() for name, value in logged.items()})
        self.steps += self.iteration_steps
        return {f"train/{name}": float(np.mean([log[name] for log in logs])) for name in logs[0]}

    def arrays(self) -> dict[str, Array]:
        return {name: w.detach().numpy()[None].copy() for name, w in self.weights.items()}


def _mean_over_rounds(values: Tensor) -> Tensor:
    weights = torch.arange(1, len(values) + 1).clamp(max=FULL_WEIGHT_ROUND) ** 2
    return (weights * values).sum() / weights.sum()


# The learned update rule

EPISODE_LENGTHS = (0.25, 0.25, 0.375, 1.0)  # of max_cycles: short ones are cheap, long ones steady
LEAST_NASH_CONV = 1e-6  # a relative NashConv below this is lost in float32
MAX_LINK_GRADIENT = 4.0  # times the mean over links of their gradients' norms
INITIAL_DAMPING = 0.55  # the untrained rule moves about this share of the way to a best response


class UnrolledTrainer(GradientTrainer):
    """An iteration is one update for each scenario and each of `EPISODE_LENGTHS`."""

    choices: ClassVar = {"network": ("rule",), "reward": ("regret",), "observation": ("local",)}
    unused = (
        *("learners", "opponents", "baseline", "batch_size", "epochs"),
        *("first_noise", "last_noise", "discount"),
    )
    requirements = rule.RulePolicy.requirements | BUDGETS_ALONE
    gains: ClassVar = {"first": 1.0, "own": 0.5, "pool": 0.5, "last": 0.02}

    @staticmethod
    def defaults(env: BatchedEnv, config: TrainConfig) -> dict[str, Any]:
        games = math.ceil(2048 / _profile_size(env.scenario))
        steps = 15_000 * games * env.num_links  # about a thousand updates
        return {"games": games, "max_cycles": 32, "steps": steps, "learning_rate": 4e-3}

    def __init__(self, scenario: Scenario, config: TrainConfig, steps: int = 0) -> None:
        super().__init__(scenario, config, steps)
        batch_size = config.games * _profile_size(scenario)
        self.batches, self.iteration_steps = [], 0
        for turn, index in np.ndindex(len(EPISODE_LENGTHS), len(self.scenarios)):
            source = self.scenarios[index]
            games = math.ceil(batch_size / _profile_size(source))
            length = EPISODE_LENGTHS[(turn + index) % len(EPISODE_LENGTHS)]
            rounds = math.ceil(config.max_cycles * length)
            self.batches.append((source, games, rounds))
            self.iteration_steps += games * source.sample.num_players * rounds
        largest = max(batch_size, *map(_profile_size, self.scenarios))
        activations = largest * config.max_cycles * config.width * config.depth
        self.build(rule.INPUTS, rule.OUTPUTS, activations)
        self.weights["last.bias"].data[0] = math.atanh(INITIAL_DAMPING / 2 - 1)

    def losses(self) -> Iterator[Loss]:
        for scenario, games, rounds in self.batches:
            nash_conv = torch.stack(list(self.unroll(scenario, self.rng.spawn(games), rounds)))
            loss = _mean_over_rounds((nash_conv.clamp(min=0) + LEAST_NASH_CONV).log10())
            yield loss, {"log10_nash_conv": loss}

    def unroll(
        self, scenario: Scenario, rngs: list[np.random.Generator], rounds: int
    ) -> Iterator[Tensor]:
        """Each round's relative NashConv, with the timing and impairments of the environment."""
        rekey(rngs, scenario)
        episode, impairments = scenario.start(rngs), scenario.impairments
        shifts_db = self.rng.uniform(-1, 1, 2) * self.config.spread_db
        games, revision = torch_games(episode.games, *shifts_db), episode.revision
        x = games.uniform
        sinr, state, history = games.sinr(x), None, []
        for t in range(rounds):
            if episode.revision != revision:
                games, revision = torch_games(episode.games, *shifts_db), episode.revision
                sinr = games.sinr(x)
            noise = torch.randn(x.shape[:2], generator=self.generator)
            error = impairments.measurement_noise_db / 20 * noise  # a feature is decibels over 20
            history.append((games.snr, sinr + error[..., None] * games.identity))
            snr, measured = history[max(t - impairments.measurement_delay, 0)]
            state = state or rule.RuleState(torch, snr, measured, x)
            proposed = state.step(torch, self.weights, snr, measured, games)
            if proposed.requires_grad:
                proposed.register_hook(_clip_each_link)
            draws = torch.rand((len(x), 1, 1), generator=self.generator)
            x = torch.where(draws < impairments.update_probability, proposed, x)
            sinr = games.sinr(x)
            # By the envelope theorem, no gradient need pass through the best response.
            best, rate = games.rates(games.respond(sinr.detach()), sinr), games.rates(x, sinr)
            yield (best - rate).sum() / (rate.detach().sum() + LEAST_NASH_CONV)
            episode = scenario.transition(episode, games.profile(x))


def _clip_each_link(gradient: Tensor) -> Tensor:
    """Where play is chaotic, one link's gradient can be of any size, and drown all the others."""
    norms = torch.linalg.vector_norm(gradient, dim=(1, 2), keepdim=True)
    return gradient * (MAX_LINK_GRADIENT * norms.mean() / (norms + 1e-20)).clamp(max=1)


def _profile_size(scenario: Scenario) -> int:
    return scenario.sample.num_players * scenario.sample.action_size


# The rule for shared limits

ALLOWED_COST = 0.002  # a round, as a mean over an episode
DUAL_STEP = 0.03  # the largest change in the multiplier's logarithm in one update
MULTIPLIER_BOUNDS = (1e-2, 1e3)
RATE_WEIGHT = 20.0  # most divisions of a limit have no regret, so the sum rate chooses among them


class LagrangianTrainer(GradientTrainer):
    """A primal-dual method: an iteration updates the weights, and then the multiplier.

    The cost is the environment's `info["cost"]`. The multiplier rises while its mean is above
    `ALLOWED_COST`, and otherwise falls.
    """

    choices: ClassVar = {"network": ("sharing",), "reward": ("regret",), "observation": ("local",)}
    unused = (*UnrolledTrainer.unused, "also", "spread_db")
    requirements = sharing.SharingPolicy.requirements
    gains: ClassVar = {"first": 1.0, "own": 1.0, "pool": 0.3, "last": 0.02}

    @staticmethod
    def defaults(env: BatchedEnv, config: TrainConfig) -> dict[str, Any]:
        games = math.ceil(768 / (env.num_links * env.num_carriers))
        steps = 480 * config.max_cycles * games * env.num_links
        return {"games": games, "steps": steps, "learning_rate": 6e-3}

    def __init__(self, scenario: Scenario, config: TrainConfig, steps: int = 0) -> None:
        super().__init__(scenario, config, steps)
        if scenario.impairments != Impairments():
            raise ValueError(
                f"The lagrangian algorithm cannot train on {scenario.name}: it needs exact "
                "measurements, and all links moving in every round."
            )
        games: Any = scenario.sample
        self.iteration_steps = config.games * games.num_players * config.max_cycles
        activations = self.iteration_steps * games.shared.limits.size * config.width * config.depth
        self.build(sharing.INPUTS, sharing.OUTPUTS, activations)
        self.multiplier = torch.ones(())
        self.module.register_buffer("multiplier", self.multiplier)

    def losses(self) -> Iterator[Loss]:
        rounds = self.unroll(self.rng.spawn(self.config.games))
        nash_conv, sum_rate, costs = torch.stack(list(rounds), dim=1)
        distance = (nash_conv.clamp(min=0) + sharing.MARGIN).log10()
        objective = distance - RATE_WEIGHT * (sum_rate + sharing.TINY).log10()
        cost = costs.mean()
        loss = _mean_over_rounds(objective) + self.multiplier * cost
        excess = (cost.detach() / ALLOWED_COST - 1).clamp(max=1).nan_to_num()
        multiplier = (self.multiplier * torch.exp(DUAL_STEP * excess)).clamp(*MULTIPLIER_BOUNDS)
        yield loss, {"cost": cost, "multiplier": multiplier}
        self.multiplier.copy_(multiplier)

    def unroll(self, rngs: list[np.random.Generator]) -> Iterator[Tensor]:
        """Each round's relative NashConv, mean sum rate and mean cost, as in the environment."""
        rekey(rngs, self.scenario)
        episode = self.scenario.start(rngs)
        games, revision = TorchSharedLimits(episode.games), episode.revision
        last = now = games.measure(games.uniform[..., 0])
        for _ in range(self.config.max_cycles):
            if episode.revision != revision:
                games, revision = TorchSharedLimits(episode.games), episode.revision
                now = games.measure(now.power)
            last, now = now, games.measure(sharing.next_powers(torch, self.weights, now, last))
            yield games.scores(now)
            episode = self.scenario.transition(episode, games.profile(now.power))


# Power control for the sum rate

REWEIGHTED_SHARE = 0.25  # of a graph network's games get random weights, if the scenario has none
WEIGHT_SPREAD = 1.0  # the standard deviation of those games' log weights


class SumRateTrainer(GradientTrainer):
    """An iteration plays a batch of episodes, and then learns from their rounds in a random order.

    Each round is a problem of its own: no gradient flows from one to the next.
    """

    choices: ClassVar = {"network": ("graph", "link"), "reward": ("sum-rate",)}
    unused = ("learners", "opponents", "baseline", "discount", "also", "spread_db")
    requirements = PowerPolicy.requirements
    max_gradient_norm = 0.1

    @staticmethod
    def defaults(env: BatchedEnv, config: TrainConfig) -> dict[str, Any]:
        graph = config.network != "link"
        # A graph network has no memory, so a longer episode would only repeat its problem.
        rounds = 128 if env.scenario.depends_on_play else 1 if graph else 16
        return {
            "network": "graph" if graph else "link",
            "observation": "graph" if graph else "neighbours",
            "steps": 2_000_000 if graph else 3_000_000,
            "max_cycles": rounds,
            "games": math.ceil(max(20_480 / rounds, 640) / env.num_links),
            "batch_size": 640,
            "epochs": 1 if graph else 2,
            "width": 32 if graph else 64,
            "depth": 6 if graph else 3,
            "first_noise": 2.0,
            "last_noise": 0.1,
        }

    def __init__(self, scenario: Scenario, config: TrainConfig, steps: int = 0) -> None:
        super().__init__(scenario, config, steps)
        self.is_graph = config.network == "graph"
        self.env = BatchedEnv(scenario, config.games, observation=config.observation)
        self.env.learning_links = 0  # `iterate` spends the steps
        links, features = self.env.num_links, self.env.observation_space.shape[0]
        self.iteration_steps = config.games * links * config.max_cycles
        batch_size = min(max(config.batch_size, links), self.iteration_steps)
        activations = self.iteration_steps * (links + features)
        activations += batch_size * config.depth * (links + config.width)
        self.build(NODE_FEATURES if self.is_graph else features, 1, activations)

    def initial_weight(self, name: str, shape: tuple[int, ...]) -> Tensor:
        """Layers that write a logit start small, so that every link starts near half power."""
        gain = 0.1 if name.startswith("step") or shape[0] == 1 else 1.0
        deviation = gain / math.sqrt(max(shape)) if name.endswith("weight") else 0.0
        return torch.tensor(self.rng.normal(0, deviation, shape)).float()

    def losses(self) -> Iterator[Loss]:
        config = self.config
        policy: Any = self.policy()
        noise = config.first_noise + self.progress * (config.last_noise - config.first_noise)
        columns = zip(*self._rollout(policy), strict=True)
        problems = [torch.tensor(np.concatenate(column), dtype=torch.float32) for column in columns]
        count = len(problems[0])
        batches = min(math.ceil(self.iteration_steps / config.batch_size), count)
        for _ in range(config.epochs):
            for batch in np.array_split(self.rng.permutation(count), batches):
                direct, cross, link_weights, *inputs = (part[batch] for part in problems)
                logits = policy.logits(torch, self.weights, *inputs)
                logits = logits + noise * torch.tensor(self.rng.normal(size=logits.shape)).float()
                shares = power_shares(torch, logits)
                rates = capped_rates(shares, direct, cross, self.env.spec.max_sinr)
                total = (link_weights * rates).sum(dim=1)
                # The logarithm makes every game count alike.
                yield -(total + 1e-9).log().mean(), {"weighted_sum_rate": total.mean()}

    def _rollout(self, policy: PowerPolicy) -> Iterator[tuple[Array, ...]]:
        """For each round of new episodes: the gains, the weights, and the network's inputs."""
        env = self.env
        observations = env.reset(self.rng.spawn(env.num_games))
        for t in range(self.config.max_cycles):
            if t:
                observations = env.step(policy(observations))[0]
            direct, cross, link_weights = power_control_problem(env.games)
            inputs = policy.network_inputs(observations)
            if self.is_graph and env.spec.payoff == "rate":
                spread = WEIGHT_SPREAD * (self.rng.random((env.num_games, 1, 1)) < REWEIGHTED_SHARE)
                link_weights = np.exp(spread * self.rng.normal(size=link_weights.shape))
                link_weights /= link_weights.mean(axis=1, keepdims=True)
                inputs = (*inputs[:-1], link_weights)
            yield direct, cross, link_weights, *inputs
