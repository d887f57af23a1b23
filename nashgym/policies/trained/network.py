"""The networks' arithmetic, written once for NumPy arrays and torch tensors."""

from collections.abc import Callable, Mapping
from typing import Any

Weights = Mapping[str, Any]
Shapes = dict[str, tuple[int, ...]]


def carrier_shapes(inputs: int, outputs: int, width: int, depth: int) -> Shapes:
    shapes: Shapes = {"centre": (inputs,), "scale": (inputs,)}
    shapes |= {"first.weight": (width, inputs), "first.bias": (width,)}
    for n in range(depth):
        shapes |= {f"own{n}.weight": (width, width), f"own{n}.bias": (width,)}
        shapes |= {f"pool{n}.weight": (width, width)}
    return shapes | {"last.weight": (outputs, width), "last.bias": (outputs,)}


def carrier_network(
    weights: Weights, x: Any, linear: Callable[..., Any], activation: Callable[[Any], Any]
) -> Any:
    """From (rows, carriers, inputs) to (rows, carriers, outputs).

    Every carrier passes through the same layers. Each hidden layer also sees the mean over the
    carriers, which is how a water level can form at any number of them.
    """

    def layer(name: str, x: Any) -> Any:
        return linear(x, weights[f"{name}.weight"], weights.get(f"{name}.bias"))

    x = activation(layer("first", (x - weights["centre"]) / weights["scale"]))
    for n in range(sum(name.startswith("pool") for name in weights)):
        x = activation(layer(f"own{n}", x) + layer(f"pool{n}", x.mean(1)[:, None]))
    return layer("last", x)


def mlp_shapes(inputs: int, outputs: int, width: int, depth: int) -> Shapes:
    sizes, shapes = [inputs, *[width] * depth, outputs], Shapes()
    for n in range(depth + 1):
        shapes |= {f"layer{n}.weight": (sizes[n + 1], sizes[n]), f"layer{n}.bias": (sizes[n + 1],)}
    return shapes


def mlp_network(
    weights: Weights, x: Any, linear: Callable[..., Any], activation: Callable[[Any], Any]
) -> Any:
    for n in range(len(weights) // 2):
        x = linear(
            activation(x) if n else x, weights[f"layer{n}.weight"], weights[f"layer{n}.bias"]
        )
    return x


SHAPES = {"carrier": carrier_shapes, "mlp": mlp_shapes}
