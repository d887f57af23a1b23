"""A trained policy, in plain NumPy."""

from dataclasses import dataclass

import numpy as np

from nashgym.checks import Array, numeric_array, one_of, whole_number
from nashgym.envs.actions import PhysicalActions
from nashgym.envs.core import Core
from nashgym.envs.observations import OBSERVATIONS
from nashgym.learning.network import SHAPES, Shapes, carrier_network, mlp_network

_CHUNK = 4096  # carriers at a time, so that the hidden layers stay in the cache


@dataclass(frozen=True)
class Design:
    """What weights mean. The carrier network's sizes are for one carrier, an MLP's for all."""

    network: str
    observation: str
    inputs: int
    outputs: int
    width: int
    depth: int
    learners: int  # 1, or one a link
    squashed: bool  # by tanh; otherwise actions are clipped

    def __post_init__(self) -> None:
        one_of("network", self.network, SHAPES)
        one_of("observation", self.observation, OBSERVATIONS)
        for name in ("inputs", "outputs", "width", "depth", "learners"):
            whole_number(name, getattr(self, name))
        if not isinstance(self.squashed, bool):
            raise ValueError(f"squashed must be true or false, got {self.squashed!r:.40}.")

    def shapes(self) -> Shapes:
        """Of one learner's weights."""
        return SHAPES[self.network](self.inputs, self.outputs, self.width, self.depth)


def _linear(x: Array, weight: Array, bias: Array | None) -> Array:
    y = (x.reshape(-1, x.shape[-1]) @ weight.T).reshape(*x.shape[:-1], -1)
    return y if bias is None else np.add(y, bias, out=y)


def _relu(x: Array) -> Array:
    return np.maximum(x, 0, out=x)


class TrainedPolicy:
    """Maps observations (links, features) to actions (links, size), without exploration.

    Each weight has a leading axis over the learners.
    """

    def __init__(self, design: Design, weights: dict[str, Array]) -> None:
        self.design, self.weights, self.observation = design, weights, design.observation
        self.batched = design.learners == 1  # otherwise a row's place says which link it is

    def __repr__(self) -> str:
        return f"TrainedPolicy({self.design})"

    def __call__(self, observations: Array) -> Array:
        design, given = self.design, numeric_array("observations", observations)
        width, by_carrier = given.shape[-1] if given.ndim else 0, design.network == "carrier"
        fits = width % design.inputs == 0 if by_carrier else width == design.inputs
        if not (fits and width and given.size):
            raise ValueError(
                f"Expected {design.observation!r} observations of {design.inputs} features a "
                f"{'carrier' if by_carrier else 'link'}, got shape {given.shape}."
            )
        rows = given.astype(np.float32).reshape(-1, width // design.inputs, design.inputs)
        if len(rows) % design.learners:
            raise ValueError(
                f"These {design.learners} independent learners play all the links together: "
                f"expected {design.learners} observations, got {len(rows)}."
            )
        actions = np.empty((*rows.shape[:2], design.outputs), np.float32)
        stride = design.learners * max(_CHUNK // rows.shape[1], 1)
        for learner in range(design.learners):
            weights = {name: array[learner] for name, array in self.weights.items()}
            for first in range(0, len(rows), stride):
                own = slice(first + learner, first + stride, design.learners)
                if by_carrier:
                    actions[own] = carrier_network(weights, rows[own], _linear, _relu)
                else:
                    actions[own] = mlp_network(weights, rows[own], _linear, np.tanh)
        actions = np.tanh(actions) if design.squashed else actions.clip(-1, 1)
        return actions.reshape(*given.shape[:-1], -1)

    def fit_environment(self, core: Core) -> None:
        """Refuse an environment whose observations or actions mean something else."""
        reason = self._misfit(core)
        if reason:
            raise ValueError(f"The trained policy does not fit {core.scenario.name}: {reason}.")

    def _misfit(self, core: Core) -> str | None:
        design, by_carrier = self.design, self.design.network == "carrier"
        parts, part = (core.num_carriers, "carrier") if by_carrier else (1, "link")
        inputs, outputs = (s.shape[0] // parts for s in (core.observation_space, core.action_space))
        if isinstance(core.action_map, PhysicalActions):
            return "it plays normalised actions, and the environment takes physical ones"
        if core.observation != design.observation:
            return f"it needs {design.observation!r} observations, got {core.observation!r}"
        if design.learners not in (1, core.num_links):
            return f"it has a learner for each of {design.learners} links, got {core.num_links}"
        if (inputs, outputs) == (design.inputs, design.outputs):
            return None
        causes = ["antennas", "kinds or number of limits"]
        causes += [] if by_carrier else ["number of carriers"]
        causes += ["number of links"] if design.observation == "global" else []
        return (
            f"it maps {design.inputs} features to {design.outputs} actions a {part}, and the "
            f"scenario has {inputs} and {outputs}. It was trained with other "
            f"{', or '.join(causes)}; train one on this scenario"
        )
