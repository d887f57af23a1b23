"""From whatever users give as policies to named, loaded policies, fresh copies and adapters."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from nashgym.algorithms import ALIASES
from nashgym.algorithms.base import Algorithm
from nashgym.checks import one_of
from nashgym.policies.base import PolicyAdapter
from nashgym.policies.copies import Snapshot, module_generators, owner_of
from nashgym.policies.lineup import Lineup, members
from nashgym.policies.lineup import label_of as label_of
from nashgym.policies.planner import Planner, PlannerPolicy
from nashgym.policies.reference import REFERENCE, reference_policy
from nashgym.policies.tensordict import from_tensordict_policy
from nashgym.policies.trained.checkpoint import PREFIX, load_policy
from nashgym.policies.user import UserPolicy

Policies = Mapping[str, Any] | Sequence[Any] | Any


def resolve(policy: Any) -> Any:
    """Load a checkpoint's path or "baseline:NAME", instantiate a class, or wrap a TorchRL actor."""
    if isinstance(policy, Lineup):
        resolved = copy.copy(policy)
        resolved.policies = tuple(map(resolve, policy.policies))
        return resolved
    if isinstance(policy, type):
        try:
            return policy()
        except TypeError as error:
            raise ValueError(f"Pass an instance of {policy.__name__}: {error}.") from error
    if isinstance(policy, Planner):
        return policy
    if isinstance(policy, str) and policy == Planner.name:
        return Planner()
    if not isinstance(policy, str | os.PathLike) or policy in REFERENCE:
        return from_tensordict_policy(policy) or policy
    text = os.fspath(policy)
    if text.lower().endswith(".zip") or (text and os.path.isfile(f"{text}.zip")):
        raise ValueError(
            f"{text} looks like a Stable-Baselines3 model. Loading one unpickles it, which can run "
            f"code, so load it yourself if you trust it: model = PPO.load({text!r}), with your "
            "algorithm's class. Then pass the model, or on the command line module:model."
        )
    if text.lower().endswith((".pt", ".pth")):
        raise ValueError(f"Load {text} into your torch module yourself, and pass the module.")
    is_path = not isinstance(policy, str) or os.path.exists(text) or os.sep in text
    if is_path or text.startswith(PREFIX):
        return load_policy(text)
    return one_of("policy", text, [*REFERENCE, Planner.name], ALIASES)


def is_reference(policy: Any) -> bool:
    """Whether a resolved policy keeps all its state in its adapter."""
    return isinstance(policy, str | Algorithm | Planner)


def make_adapter(policy: Any, local: bool = False) -> PolicyAdapter:
    """With `local`, each link plays its own copy of a user's policy or algorithm."""
    policy = resolve(policy)
    if isinstance(policy, Planner):
        return PlannerPolicy(policy)
    return reference_policy(policy, local) if is_reference(policy) else UserPolicy(policy, local)


def check_policy(policy: Any) -> None:
    """Refuse what is no policy at all, whatever the scenario."""
    for member in members(policy):
        make_adapter(member)


def by_name(policies: Policies) -> Mapping[str, Any]:
    """A dict of policies as it is, and one policy or a list of them by their labels."""
    if isinstance(policies, Mapping):
        if not (policies and all(type(name) is str for name in policies)):
            raise ValueError(
                f"policies must be a dict from names to policies, got {policies!r:.60}."
            )
        return policies
    named: dict[str, Any] = {}
    for policy in policies if isinstance(policies, list | tuple) else [policies]:
        earlier = named.setdefault(label := label_of(policy), policy)
        if earlier is not policy and not (isinstance(policy, str) and policy == earlier):
            raise ValueError(f"Two policies would be named {label!r}: pass a dict of names.")
    return by_name(named)


def training_seeds(entry: Any) -> list[Any]:
    """The resolved policies of an entry, which is one policy or a list with one for each seed."""
    seeds = list(entry) if isinstance(entry, list | tuple) else [entry]
    if not seeds:
        raise ValueError("A list of policies, one for each training seed, must not be empty.")
    return [resolve(policy) for policy in seeds]


class PolicyFactory:
    """Hands out one policy for each use of it, so that no use depends on another.

    The user's own object goes first, unless `copies_only`. Then come copies of it as it was before
    any play. `copy_error` says why there can be none, if so.
    """

    def __init__(self, policy: Any, copies_only: bool = False) -> None:
        self.policy, self.unused = policy, [] if copies_only else [policy]
        self.snapshot: Snapshot | None = None
        self.copy_error = ""
        if not is_reference(policy):
            try:
                self.snapshot = Snapshot(policy)
            except Exception as error:  # a user's object may raise anything when pickled
                self.copy_error = f"{type(error).__name__}: {error}"

    @classmethod
    def shared(cls, policy: Any, known: list["PolicyFactory"]) -> "PolicyFactory":
        """The factory among `known` for this policy, which is added if it is new."""
        relatives = [other for other in known if _owners(other.policy) & _owners(policy)]
        for factory in relatives:
            if factory.policy == policy:
                return factory
        # Another method of the same object, or a lineup with it, may have the original already.
        known.append(factory := cls(policy, copies_only=bool(relatives)))
        return factory

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"policy": None, "unused": []} if self.snapshot else {})

    def make(self) -> Any:
        if self.unused:
            return self.unused.pop()
        if self.copy_error:
            warnings.warn(
                f"The policy {label_of(self.policy)} cannot be copied ({self.copy_error}), so all "
                "its uses share any state that reset() leaves.",
                stacklevel=2,
            )
        return self.snapshot.copy() if self.snapshot else self.policy

    def generators(self, made: Any) -> list[Any]:
        """The random generators that outlive a use of `made`, and must be rewound after it."""
        own = self.snapshot.generators if self.snapshot and made is self.policy else []
        users = [member for member in members(made) if not is_reference(member)]
        return [*own, *(generator for user in users for generator in module_generators(user))]


def _owners(policy: Any) -> set[int]:
    """The identities of the user's objects in a policy."""
    return {id(owner_of(member)) for member in members(policy) if not is_reference(member)}
