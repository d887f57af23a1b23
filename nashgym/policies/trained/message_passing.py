"""The graph network's arithmetic, written once for NumPy arrays and torch tensors."""

from typing import Any

from nashgym.policies.trained.network import Shapes, Weights

CUES = 10
MESSAGE = 8  # how many of a link's hidden units its neighbours hear
LOGIT_BOUND = 16.0  # a share of exp(-16) is the least that a float32 action can tell from silence
_LEAST_CUE = 1e-4


def graph_shapes(width: int, rounds: int) -> Shapes:
    """A link's state is `width` hidden units, of which the last is the logit of its power."""
    shapes: Shapes = {}
    for n in range(rounds):
        inputs = CUES + (width + 2 * min(MESSAGE, width) if n else 0)
        shapes |= {f"mix{n}.weight": (inputs, width), f"mix{n}.bias": (width,)}
        shapes |= {f"step{n}.weight": (width, width)}
    return shapes


def power_shares(xp: Any, logits: Any) -> Any:
    return 1 / (1 + xp.exp(-logits.clip(-LOGIT_BOUND, LOGIT_BOUND)))


def graph_network(xp: Any, weights: Weights, direct: Any, cross: Any, worth: Any) -> Any:
    """(games, links, 1): the logit of each link's share of its budget, after all the rounds.

    In a round, each link works out cues from the powers now proposed, hears from the links that
    disturb it and from those that it disturbs, and updates its state. Neighbours enter only
    through sums, so the same weights serve any number of links.

    Args:
        xp: numpy or torch.
        direct: (games, links, 1): each link's SNR at full power.
        cross: (games, receiver, sender): interference at full power over noise; 0 on the diagonal.
        worth: (games, links, 1): the links' weights, with a mean of 1.
    """
    state, power, outgoing = None, xp.ones_like(direct) / 2, cross.mT
    for n in range(len(weights) // 3):
        total, signal = 1 + cross @ power, direct * power
        rest = abs(total - 1 - cross * power.mT) + 1  # what a receiver hears without one sender
        loud = rest + cross  # and with that sender at full power
        share = cross / loud
        loss = xp.log1p(share * signal / (rest + signal * (1 - share)))  # in nats
        caused, received = (loss * worth).mT, total + signal
        harm, exposure = caused @ xp.ones_like(power), share @ xp.ones_like(power)
        price = outgoing @ (worth * (signal / total) / received)
        could = direct / total
        gain, slope = worth * xp.log1p(could), worth * direct / received
        levels = [direct, could, could * power, power, worth, harm, exposure]
        ratios = [gain / (harm + _LEAST_CUE), slope / (price + _LEAST_CUE)]
        inputs = [xp.log(xp.concatenate(levels + ratios, axis=-1) + _LEAST_CUE) / 3, power]
        if state is not None:
            said = state[..., :MESSAGE]
            inputs += [state, share @ said / (1 + exposure), caused @ said / (1 + harm)]
        mixed = (
            xp.concatenate(inputs, axis=-1) @ weights[f"mix{n}.weight"] + weights[f"mix{n}.bias"]
        )
        step = (mixed * (mixed > 0)) @ weights[f"step{n}.weight"]
        state = step if state is None else state + step
        logits = 4 * state[..., -1:]
        power = power_shares(xp, logits)
    return logits
