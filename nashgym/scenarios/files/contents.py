"""What a file holds, known before any array is read, and the choice of one variable."""

import difflib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from nashgym.checks import Array

MAX_VARIABLES = 50_000
_LISTED = 20


class Variable(NamedTuple):
    shape: tuple[int, ...]
    content: str  # in words, such as "complex" or "cell array"
    read: Callable[[], Array] | None = None  # only for arrays of numbers
    from_matlab: bool = False  # which drops trailing axes of size 1

    def __str__(self) -> str:
        return f"{self.shape} {self.content}" if self.shape else self.content


def choose(variables: Mapping[str, Variable], name: str | None) -> str:
    """The key of the named variable, or else of the only one that could hold channels."""
    usable = [key for key, variable in variables.items() if variable.read is not None]
    holds = f"It holds {_listing(variables)}."
    if not usable:
        raise ValueError(
            f"It has no plain array of numbers to read as channels. {holds} Save one numeric "
            "array with the channel from every transmitter to every receiver."
        )
    if name is not None:
        key = _find(variables, name)
        if key not in usable:
            inside = [other for other in usable if other.startswith((f"{name}.", f"{name}/"))]
            near = inside or difflib.get_close_matches(name, usable, n=1, cutoff=0.5) or usable
            raise ValueError(
                f"It has no array of numbers named {name!r}. {holds} Try variable={near[0]!r}."
            )
        return key
    # Scalars, vectors and text beside the channels are the simulation's settings.
    rivals = [key for key, variable in variables.items() if _could_be_channels(variable)] or usable
    if len(rivals) > 1 or rivals[0] not in usable:
        example = next((key for key in rivals if key in usable), usable[0])
        raise ValueError(f"It has several variables. {holds} Name one, as in variable={example!r}.")
    return rivals[0]


def _find(variables: Mapping[str, Variable], name: str) -> str:
    """Fields and groups may be spelt `sim.G` or `/sim/G`."""
    if name in variables:
        return name
    dotted = name.strip("/").replace("/", ".")
    return next((key for key in variables if key.replace("/", ".") == dotted), name)


def _could_be_channels(variable: Variable) -> bool:
    if variable.read is None:
        return variable.content in ("cell array", "struct array", "sparse matrix")
    return sum(size > 1 for size in variable.shape) > 1


def _listing(variables: Mapping[str, Variable]) -> str:
    keys = sorted(variables, key=lambda key: not _could_be_channels(variables[key]))
    shown = "; ".join(f"{key!r:.80}: {variables[key]}" for key in keys[:_LISTED])
    more = f"; and {len(keys) - _LISTED} more" if len(keys) > _LISTED else ""
    return shown + more or "nothing"
