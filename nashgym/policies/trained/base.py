"""What every trained policy has: a network's sizes, its weights, and the games that it supports."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nashgym.checks import Array, numeric_array, one_of, whole_number
from nashgym.envs.core import BatchedEnv
from nashgym.envs.observations import OBSERVATIONS
from nashgym.envs.spaces import other_meaning, own_limits
from nashgym.games.base import GameBatch
from nashgym.limits import MAX_DEPTH, MAX_WIDTH
from nashgym.scenarios.registry import ScenarioLike

MODEL_FREE = "model-free"
COUNTERFACTUAL = "with the simulator's counterfactuals"
THROUGH_THE_GAME = "by gradients through the game"

Weights = Mapping[str, Any]  # NumPy arrays or torch tensors, by name
Shapes = dict[str, tuple[int, ...]]
# Each key completes "it needs ...", and its test is given games that passed the earlier ones.
Requirements = dict[str, Callable[[Any], bool]]

BUDGETS_ALONE: Requirements = {
    "budgets alone, so that a link has no limit but its budget": lambda games: not own_limits(games)
}
NO_SHARED_LIMITS: Requirements = {"games without shared limits": lambda games: not games.shared}


@dataclass(frozen=True)
class NetworkConfig:
    """A network's kind and sizes. If it treats carriers alike, the sizes are one carrier's."""

    network: str
    observation: str
    inputs: int
    outputs: int
    width: int
    depth: int
    learners: int = 1  # the sets of weights: one for all links, or one for each
    squashed: bool = False  # by tanh; otherwise actions are clipped

    def __post_init__(self) -> None:
        one_of("observation", self.observation, OBSERVATIONS)
        most = {"width": MAX_WIDTH, "depth": MAX_DEPTH}
        for name in ("inputs", "outputs", "width", "depth", "learners"):
            whole_number(name, getattr(self, name), 1, most.get(name))
        if not isinstance(self.squashed, bool):
            raise ValueError(f"squashed must be true or false, got {self.squashed!r:.40}.")


def split_carriers(observations: Any, *shape: int) -> Array:
    """Observations (..., features) as (rows, carriers, *shape)."""
    given, size = numeric_array("observations", observations), math.prod(shape)
    if not (given.ndim and given.size) or given.shape[-1] % size:
        raise ValueError(
            f"Expected observations of {size} features a carrier, got shape {given.shape}. Call "
            "fit_environment(env) first: it adapts the policy, or says why it cannot play there."
        )
    return given.reshape(-1, given.shape[-1] // size, *shape)


def check_same_rows(remembered: Array, observed: Array) -> None:
    """For a policy with a memory. Both arrays are (rows, carriers, ...)."""
    if remembered.shape != observed.shape:
        raise ValueError(
            f"The policy remembers {remembered.shape[:2]} links and carriers, got observations of "
            f"{observed.shape[:2]}. Call reset() before each episode."
        )


def to_numpy(array: Any) -> Array:
    """An array as it is, or a torch tensor's values without its gradient."""
    return array if isinstance(array, np.ndarray) else array.detach().numpy()


def unmet_requirement(requirements: Requirements, games: GameBatch) -> str | None:
    """The first requirement that the games do not meet, as the end of an error message."""
    return next((f"it needs {x}" for x, holds in requirements.items() if not holds(games)), None)


def observation_label(scenario: ScenarioLike, observation: str) -> dict[str, Any]:
    return dict(BatchedEnv(scenario, observation=observation).observation_space.nashgym)


def sb3_training(settings: Any) -> str:
    """The `training` label of PPO or SAC under these settings.

    The regret and externality rewards are counterfactuals, whatever the baseline.
    """
    if not isinstance(settings, dict):
        return "in an unrecorded way"
    plain_reward = settings.get("reward") not in ("regret", "externality")
    return MODEL_FREE if plain_reward and settings.get("baseline") == "critic" else COUNTERFACTUAL


class TrainedPolicy(ABC):
    """Maps observations (links, features) to actions (links, size), without exploration.

    A new kind of network is a subclass with an entry in `checkpoint.NETWORKS`.

    Attributes:
        config: The network's kind and sizes.
        weights: Arrays by name, each with a leading axis over the learners.
        observation, action: The kinds that it needs.
        training: How it was trained, in a few words.
        trained_steps: For how many agent steps, if its checkpoint says.
        requirements: What it needs of the games.
        fixed_config: The fields of `config` that have one value in all networks of its kind.
        trained_on: The label of the observations that it was trained on, if that is known.
        run: What its checkpoint records of its scenario, if it was loaded from one.
        check_unlabelled: Stands in for `trained_on` in an older checkpoint; see `legacy`.
        reads_any_layout: Whether it adapts to whatever features the games' observations have.
        layout: The label of the observations that it was last fitted to; see `envs.spaces`.
        centralised: Whether it needs the observations of all links at once.
    """

    action = "normalised"
    trained_steps = 0
    requirements: ClassVar[Requirements] = {}
    fixed_config: ClassVar[dict[str, Any]] = {}
    layout: Mapping[str, Any]
    trained_on: Mapping[str, Any] | None = None
    run: Mapping[str, Any] | None = None
    check_unlabelled: Callable[[BatchedEnv], str | None] | None = None
    reads_any_layout = False
    centralised = False

    def __init__(self, config: NetworkConfig, weights: dict[str, Array], training: str) -> None:
        self.config, self.weights, self.training = config, weights, training
        self.observation = config.observation
        self.batched = config.learners == 1  # otherwise a row's place says which link it is

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.config})"

    @classmethod
    @abstractmethod
    def shapes(cls, config: NetworkConfig) -> Shapes:
        """The shapes of one learner's weights. Sizes that it cannot have raise ValueError."""

    @abstractmethod
    def __call__(self, observations: Array) -> Array: ...

    def learner_weights(self, learner: int = 0) -> dict[str, Array]:
        return {name: array[learner] for name, array in self.weights.items()}

    def fit_environment(self, env: Any) -> None:
        """Prepare to play in any of nashgym's environments, or say why it cannot."""
        env = getattr(env, "unwrapped", env)
        core = getattr(env, "core", env)
        if not isinstance(core, BatchedEnv):
            raise ValueError(
                f"Expected one of nashgym's environments, such as parallel_env's, got {env!r:.60}."
            )
        if reason := self.incompatibility(core) or self._other_meaning(core):
            raise ValueError(f"The trained policy does not fit {core.scenario.name}: {reason}.")
        self.layout = core.observation_space.nashgym

    def incompatibility(self, env: BatchedEnv) -> str | None:
        """Why it cannot play in this environment, if so."""
        if env.action != self.action:
            return f"it plays {self.action} actions, and the environment takes {env.action} ones"
        if env.observation != self.observation:
            return f"it needs {self.observation!r} observations, got {env.observation!r}"
        return unmet_requirement(self.requirements, env.scenario.sample)

    def _other_meaning(self, env: BatchedEnv) -> str | None:
        """Observations of the right size may still hold other features than those of training."""
        given, trained = env.observation_space.nashgym, self.trained_on
        if self.reads_any_layout:
            return None
        if trained is None:
            return self.check_unlabelled(env) if self.check_unlabelled else None
        if self.config.network != "mlp":  # the other networks treat all carriers alike
            given = given | {"carriers": trained.get("carriers")}
        return other_meaning(dict.fromkeys(given) | dict(trained), given)
