"""The actors that TorchRL and BenchMARL train, as policies from rows to rows.

An actor maps a TensorDict with (games, agents, features) observations to every agent's action.
Torch is reached through `sys.modules`: it is loaded wherever an actor exists.
"""

import copy
import math
import sys
from typing import Any

import numpy as np

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.envs.spaces import other_meaning
from nashgym.policies.copies import loaded_class
from nashgym.policies.user import Spec

# TorchRL's transforms that are applied again in play, and those that an actor does not depend on.
_REPLAYED = ("ObservationNorm", "ClipTransform")
_IGNORED = ("RewardSum", "RewardScaling", "RewardClipping", "StepCounter", "InitTracker")
_PROBE_GAMES, _PROBE_ROUNDS = 8, 3
_CALLABLE_REMEDY = "Pass a callable from observations to actions instead."


def from_tensordict_policy(policy: Any, env: Any = None) -> "TensorDictPolicy | None":
    """A frozen copy of a TorchRL actor that `evaluate` can play, or None for any other object.

    Args:
        policy: A BenchMARL `Experiment` on a `benchmarl_task`, or a TensorDict module.
        env: The `torchrl_env` that the module was trained on, with its transforms. Without one,
            the module must name its kinds in the attributes `observation` and `action`.
    """
    if isinstance(policy, loaded_class("benchmarl.experiment", "Experiment")):
        policy, env = policy.policy, policy.test_env
    if not isinstance(policy, loaded_class("tensordict.nn", "TensorDictModuleBase")):
        return None
    return TensorDictPolicy(policy, env)


class TensorDictPolicy:
    """Plays an actor without exploration. A link acts in the place of the agent with its number.

    A copy that plays one link shows the actor zeros in the other agents' places. If the agents
    are alike and act alone, any link can take any place.

    Attributes:
        observation, action: The kinds that it was trained with.
        centralised: Whether one agent's action depends on another's observation. This is found by
            trial, when the policy meets an environment.
    """

    batched = True

    def __init__(self, actor: Any, env: Any) -> None:
        groups = {key[:-1] for key in actor.out_keys if key[-1:] == ("action",)}
        if len(groups) != 1:
            raise ValueError(
                'The actor must write the actions of one group, such as ("agents", "action"), but '
                f"it writes {list(actor.out_keys)}. {_CALLABLE_REMEDY}"
            )
        self.group = groups.pop()
        self.observation_key = (*self.group, "observation")
        self.transforms: list[Any] = []
        self.first_memory: dict[Any, Any] = {}  # one game's recurrent state at a reset
        self.trained_on: str | None = None
        self.label: dict[str, Any] = {}  # of the observations in training; see `envs.spaces`
        self.seats: list[int] | None = None  # the link of each agent, where training shows it
        self.centralised = False
        if env is None:
            self.observation, self.action = _declared_kinds(actor)
        else:
            self._read_environment(env)
        supplied = (self.observation_key, "is_init", *self.first_memory)
        if missing := [key for key in actor.in_keys if key not in supplied]:
            raise ValueError(
                f"The actor reads {missing}, but in play it gets only {self.observation_key}. A "
                "recurrent actor needs the environment whose TensorDictPrimer holds its state: "
                "pass nashgym.learning.from_tensordict_policy(actor, env)."
            )
        self.actor = copy.deepcopy(actor).cpu().eval()
        self.reset()

    def _read_environment(self, env: Any) -> None:
        transforms: list[Any] = []
        transformed = env
        while isinstance(env, loaded_class("torchrl.envs", "TransformedEnv")):
            transforms, env = _flattened(env.transform) + transforms, env.base_env
        core = getattr(env, "core", None)
        if not isinstance(core, BatchedEnv):
            raise ValueError(
                f"Expected an environment from torchrl_env, got {type(env).__name__}. Pass the "
                "actor alone, with the attributes `observation` and `action` set to its kinds."
            )
        self.observation, self.action = core.observation, core.action
        self.trained_on, self.label = _interface(core), dict(core.observation_space.nashgym)
        (agents,) = env.group_map.values()
        self.seats = [int(agent.removeprefix("link_")) for agent in agents]
        for transform in transforms:
            name = type(transform).__name__
            if name == "TensorDictPrimer" and _starts_at_zero(transform):
                # The primer's own spec has an axis of games only once the environment has used it.
                zeros = transformed.observation_spec.zero()[0].cpu()
                self.first_memory |= {key: zeros[key] for key in transform.primers.keys(True, True)}
            elif name in _REPLAYED and not transform.in_keys_inv:
                if self.observation_key in transform.out_keys:
                    self.transforms.append(copy.deepcopy(transform.clone()).cpu())
            elif name not in _IGNORED:
                raise ValueError(
                    f"The actor was trained behind a {name}, which cannot be repeated in play. "
                    f"Only {' and '.join(_REPLAYED)} on observations can. {_CALLABLE_REMEDY}"
                )

    def fit_environment(self, env: BatchedEnv) -> None:
        """Refuse an environment that the actor cannot play, and find how it treats its agents."""
        if self.trained_on not in (None, _interface(env)):
            raise ValueError(
                f"The actor was trained on {self.trained_on}, but {env.scenario.name} has "
                f"{_interface(env)}."
            )
        if reason := other_meaning(self.label, env.observation_space.nashgym):
            raise ValueError(f"The actor does not fit {env.scenario.name}: {reason}.")
        self.agents = len(self.seats) if self.seats else env.num_links
        shape = (2, _PROBE_ROUNDS, _PROBE_GAMES, self.agents, *env.observation_space.shape)
        shown, changed = np.random.default_rng(0).random(shape, np.float32)
        try:
            outputs = self._probe(shown)
        except (RuntimeError, ValueError, KeyError) as error:
            raise ValueError(f"The actor failed on {_interface(env)}: {error}") from error
        if not _agree(outputs, self._probe(shown)):
            raise ValueError(
                "The actor is random even without exploration, or keeps a state outside its "
                f"TensorDict. {_CALLABLE_REMEDY}"
            )

        def depends_on_others(agent: int) -> bool:
            mixed = np.where(np.arange(self.agents)[:, None] == agent, shown, changed)
            return not _agree(outputs[:, agent], self._probe(mixed)[:, agent])

        self.centralised = self.centralised or any(map(depends_on_others, range(self.agents)))
        rotated = self._probe(np.roll(shown, 1, axis=2))
        self.agents_are_alike = _agree(np.roll(outputs, 1, axis=1), rotated)

    def _probe(self, rounds: Array) -> Array:
        """(games, agents, values): the last round's outputs. Logits show what an argmax hides."""
        self.reset()
        for observations in rounds:
            own = self._run(observations).get(self.group)
        self.reset()
        names = [
            name for name in ("action", "logits", "loc", "param", "action_value") if name in own
        ]
        parts = [own[name].double().numpy().reshape(*rounds.shape[1:3], -1) for name in names]
        return np.concatenate(parts, axis=2)

    def setup(self, spec: Spec) -> None:
        seats, self.links, self.first_place = self.seats or range(self.agents), spec.links, 0
        if spec.links == self.agents > 1 or (self.agents_are_alike and not self.centralised):
            return
        if self.centralised:
            raise ValueError("The actor mixes its agents' observations, so it must play all.")
        if spec.link is None or spec.link not in seats:
            raise ValueError(
                f"An actor with separate parameters for links {list(seats)} plays one of them or "
                f"all, got {spec.links if spec.link is None else f'link {spec.link}'}. With "
                "local=True, each link has its own copy."
            )
        self.first_place = seats.index(spec.link)

    def reset(self) -> None:
        self.memory: dict[Any, Any] | None = None

    def __call__(self, rows: Array) -> Any:
        games, end = len(rows) // self.links, self.first_place + self.links
        places = slice(self.first_place, end)
        # More links than agents fill the places of further games.
        shape = (games, math.ceil(end / self.agents) * self.agents, rows.shape[1])
        observations = np.zeros(shape, np.float32)
        observations[:, places] = rows.reshape(games, self.links, -1)
        played = self._run(observations.reshape(-1, self.agents, rows.shape[1]))
        actions = played.get((*self.group, "action")).flatten(0, 1).unflatten(0, shape[:2])
        return actions[:, places].flatten(0, 1)

    def _run(self, observations: Array) -> Any:
        """One round of the actor, which carries its recurrent state on to the next."""
        torch, tensordict = sys.modules["torch"], sys.modules["tensordict"]
        games = len(observations)
        data = tensordict.TensorDict(is_init=torch.full((games, 1), self.memory is None))
        data.batch_size = (games,)
        data[self.group] = tensordict.TensorDict(batch_size=observations.shape[:2])
        data[self.observation_key] = torch.tensor(observations)
        for key, first in self.first_memory.items():
            data[key] = (
                self.memory[key] if self.memory else first.expand(games, *first.shape).clone()
            )
        deterministic = tensordict.nn.InteractionType.DETERMINISTIC
        with torch.no_grad(), tensordict.nn.set_interaction_type(deterministic):
            for module in (*self.transforms, self.actor):
                data = module(data)
        self.memory = {key: data.get(("next", key), data[key]) for key in self.first_memory}
        return data


def _declared_kinds(actor: Any) -> list[Any]:
    kinds = [getattr(actor, name, None) for name in ("observation", "action")]
    if not all(isinstance(kind, str) for kind in kinds):
        raise ValueError(
            "A TensorDict module does not record the kinds of observation and action that it was "
            "trained with. Pass its BenchMARL experiment, or "
            "nashgym.learning.from_tensordict_policy(actor, env), or name them, as in "
            'actor.observation, actor.action = "local", "normalised".'
        )
    return kinds


def _interface(env: BatchedEnv) -> str:
    """In words, all that must be the same in training and in play."""
    sees, does = env.observation_space, env.action_space
    return (
        f"{env.num_links} links that choose {does.nashgym['strategy']} on {env.num_carriers} "
        f"carriers, with {sees.nashgym['kind']} observations of size {sees.shape[0]} and "
        f"{env.action} actions of size {env.action_map.size}"
    )


def _flattened(transform: Any) -> list[Any]:
    if isinstance(transform, loaded_class("torchrl.envs", "Compose")):
        return [leaf for part in transform for leaf in _flattened(part)]
    return [transform]


def _starts_at_zero(primer: Any) -> bool:
    default = primer.default_value
    values = default.values() if isinstance(default, dict) else [default]
    return not primer.random and all(value == 0 for value in values)


def _agree(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=1e-5, atol=1e-6))
