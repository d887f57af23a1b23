"""The compiled arithmetic of a batch of SISO games. Each kernel writes into its last arguments.

For link i and carrier k, with gains g indexed by receiver, transmitter and carrier,

    measured[i, k] = noise[i, k] + sum over j != i of g[i, j, k] x[j, k]
    rate[i]        = sum over k of log2(1 + g[i, i, k] x[i, k] / measured[i, k]).

That is Shannon's rate with interference treated as noise. In loops, b is the game, i and j are
links, k is the carrier and m is the limit. Indices are cast to unsigned where that lets a loop
vectorise, since Numba otherwise tests each one for being negative.
"""

import math

import numpy as np

from nashgym._numba import simd
from nashgym._numba.compile import inlined, lean_kernel, subroutine
from nashgym._numba.simd import WIDTH, add_product, load, prefetch, store
from nashgym.checks import Array
from nashgym.games.feature_scale import feature

Arrays = tuple[Array, ...]

BASIC_FEATURES = 3  # of each carrier: SNR, SINR and own power. Those of the limits follow.

FEW_CARRIERS = 16  # up to this many, the gains lie so close together that one pass reads them best
_BITS_PER_NAT = 1 / math.log(2)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@lean_kernel
def decode(actions: Array, caps: Array, weights: Array, x: Array) -> None:
    """Map actions in [-1, 1] to [0, caps], and scale each link's powers down into its limits."""
    games, links, limits, carriers = weights.shape
    flat_actions, flat_x = actions.reshape(-1), x.reshape(-1)
    flat_caps, flat_weights = caps.reshape(-1), weights.reshape(-1)
    for n in range(flat_x.size):
        flat_x[n] = 0.5 * min(max(flat_actions[n], -1.0), 1.0) + 0.5
    for link in range(games * links):
        max_load, first = 1.0, link * carriers
        for m in range(limits):
            used, row = 0.0, (link * limits + m) * carriers
            for k in range(carriers):
                used += flat_weights[np.uint64(row + k)] * flat_x[np.uint64(first + k)]
            max_load = max(max_load, used)
        share = 1 / max_load
        for k in range(carriers):
            flat_x[np.uint64(first + k)] *= share * flat_caps[np.uint64(first + k)]


@inlined
def _other(number: int, link: int) -> np.uint64:
    """The link at position `number` among the links other than `link`."""
    return np.uint64(number + (number >= link))


def measure(gains: Array, noise: Array, x: Array, measured: Array) -> None:
    """The noise plus interference. The choice is made in Python, so only one kernel compiles."""
    if x.shape[2] == 1:
        _measure_one_carrier(gains, noise, x, measured)
    elif not simd.is_usable():
        _measure_portable(gains, noise, x, measured)
    else:
        _measure_simd(gains, noise, x, measured)


@subroutine
def measure_link(gains: Array, noise: Array, x: Array, measured: Array, b: int, i: int) -> None:
    """The noise plus interference at link i of game b, in plain loops."""
    for k in range(x.shape[2]):
        measured[b, i, k] = noise[b, i, k]
    for j in range(x.shape[1]):
        for k in range(x.shape[2] if j != i else 0):
            measured[b, i, k] += gains[b, i, j, k] * x[b, j, k]


@lean_kernel
def _measure_portable(gains: Array, noise: Array, x: Array, measured: Array) -> None:
    for b in range(x.shape[0]):
        for i in range(x.shape[1]):
            measure_link(gains, noise, x, measured, b, i)


@lean_kernel
def _measure_one_carrier(gains: Array, noise: Array, x: Array, measured: Array) -> None:
    """Flat, so that the compiler sees neighbouring entries and vectorises over senders."""
    games, links, _ = x.shape
    flat_gains, flat_x = gains.reshape(-1), x.reshape(-1)
    for b in range(games):
        for i in range(links):
            total, row, powers = noise[b, i, 0], (b * links + i) * links, b * links
            for j in range(links):
                received = flat_gains[np.uint64(row + j)] * flat_x[np.uint64(powers + j)]
                total += received if j != i else 0.0
            measured[b, i, 0] = total


@lean_kernel
def _measure_simd(gains: Array, noise: Array, x: Array, measured: Array) -> None:
    """Many carriers are bound by memory, so they read three streams of gains, and prefetch."""
    games, links, carriers = x.shape
    third, ahead = (links - 1) // 3 if carriers > FEW_CARRIERS else 0, links * carriers
    for b in range(games):
        for i in range(links):
            for k in range(0, carriers, WIDTH):  # the senders that are in no stream
                left = carriers - k
                received = load(noise, (b, i, k), left)
                for number in range(3 * third, links - 1):
                    j = _other(number, i)
                    gain, power = load(gains, (b, i, j, k), left), load(x, (b, j, k), left)
                    received = add_product(received, gain, power)
                store(measured, (b, i, k), left, received)
            for n in range(third):
                senders = _other(n, i), _other(n + third, i), _other(n + 2 * third, i)
                for k in range(0, carriers, WIDTH):
                    left = carriers - k
                    received = load(measured, (b, i, k), left)
                    for j in senders:
                        prefetch(gains, (b, i, j, k), ahead)
                        gain, power = load(gains, (b, i, j, k), left), load(x, (b, j, k), left)
                        received = add_product(received, gain, power)
                    store(measured, (b, i, k), left, received)


@lean_kernel
def transmitter_prices(gains: Array, receiver_prices: Array, out: Array) -> None:
    """`out[j, k] = sum over i != j of gains[i, j, k] * receiver_prices[i, k]`."""
    games, links, carriers = out.shape
    for b in range(games):
        for j in range(links):
            for k in range(carriers):
                out[b, j, k] = 0.0
        for i in range(links):
            for j in range(links):
                for k in range(carriers if j != i else 0):
                    out[b, j, k] += gains[b, i, j, k] * receiver_prices[b, i, k]


@inlined
def _add_log1p(excess: float, nats: float, ratio: float) -> tuple[float, float]:
    """Add log(1 + ratio) to a sum kept as `nats + log(1 + excess)`, mostly without a logarithm."""
    excess += ratio + excess * ratio
    if excess > 1e150:
        return 0.0, nats + math.log(excess)
    return excess, nats


@inlined
def _bits(excess: float, nats: float) -> float:
    """The sum that `_add_log1p` keeps, in bits."""
    return _BITS_PER_NAT * (nats + (math.log(1 + excess) if excess > 1 else math.log1p(excess)))


@inlined
def _log2(value: float) -> float:
    """log2 of a normal positive double, by the series of `feature`, so that it vectorises."""
    bits = np.float64(value).view(np.int64)
    octaves = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (octaves << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail))))
    return octaves + 2 * _BITS_PER_NAT * s * series


@lean_kernel
def rates(direct: Array, x: Array, measured: Array, out: Array) -> None:
    """Each link's rate, as one logarithm of the product of 1 + SINR wherever that is accurate."""
    games, links, carriers = x.shape
    for b in range(games):
        for i in range(links):
            product = 1.0
            for k in range(carriers):
                product *= 1 + direct[b, i, k] * x[b, i, k] / measured[b, i, k]
            out[b, i] = product
    flat, unusual = out.reshape(-1), 0
    for n in range(flat.size):
        usual = (flat[n] > 1.5) & (flat[n] < math.inf)
        flat[n] = _log2(flat[n]) if usual else -1.0
        unusual += not usual
    for b in range(games if unusual else 0):
        for i in range(links):
            if out[b, i] >= 0:
                continue
            excess = nats = 0.0  # the product has overflowed, or lost the digits of a tiny rate
            for k in range(carriers):
                sinr = direct[b, i, k] * x[b, i, k] / measured[b, i, k]
                excess, nats = _add_log1p(excess, nats, sinr)
            out[b, i] = _bits(excess, nats)


@lean_kernel
def externalities(gains: Array, noise: Array, x: Array, measured: Array, out: Array) -> None:
    """For each link i, the rate that all other links j would gain if i fell silent."""
    games, links, carriers = x.shape
    for b in range(games):
        for i in range(links):
            excess = nats = 0.0
            for j in range(links):
                for k in range(carriers if j != i else 0):
                    caused, total = gains[b, j, i, k] * x[b, i, k], measured[b, j, k]
                    signal, rest = gains[b, j, j, k] * x[b, j, k], total - caused
                    if rest < 1e-6 * total:  # the difference has lost its digits
                        rest = noise[b, j, k]
                        for other in range(links):
                            if other != i and other != j:
                                rest += gains[b, j, other, k] * x[b, other, k]
                    gain = caused / rest * signal / (total + signal)
                    excess, nats = _add_log1p(excess, nats, gain)
            out[b, i] = _bits(excess, nats)


@lean_kernel
def observe(
    snr: Array,
    limit_features: Array,
    signal: Array,
    inverse_power: Array,
    x: Array,
    measured: Array,
    basic: Array,
    features: Array,
) -> None:
    """Write each carrier's basic features, followed by those of the link's limits.

    The first four arguments are `SisoObserver.constants`. `basic` is scratch space for the basic
    features; without limits, it is `features` itself.
    """
    extra, limits, out = limit_features.shape[3], limit_features.reshape(-1), features.reshape(-1)
    snr, signal, inverse_power = snr.reshape(-1), signal.reshape(-1), inverse_power.reshape(-1)
    basic, powers, interference = basic.reshape(-1), x.reshape(-1), measured.reshape(-1)
    for n in range(powers.size):  # flat, and with a constant stride, so that it vectorises
        basic[BASIC_FEATURES * n] = snr[n]
        basic[BASIC_FEATURES * n + 1] = feature(signal[n] / interference[n])
        basic[BASIC_FEATURES * n + 2] = feature(1 + powers[n] * inverse_power[n])
    width = BASIC_FEATURES + extra
    for n in range(x.size if extra else 0):
        for f in range(BASIC_FEATURES):
            out[np.uint64(n * width + f)] = basic[n * BASIC_FEATURES + f]
    for f in range(extra):
        for n in range(x.size):
            out[np.uint64(n * width + BASIC_FEATURES + f)] = limits[np.uint64(n * extra + f)]


@lean_kernel
def observe_linear(
    game: Arrays, inverse_power: Array, x: Array, measured: Array, bound: float, out: Array
) -> None:
    """Each carrier's two floors, power and cap, in equal shares. All arrays are flat."""
    noise, signal, caps = game
    for n in range(x.size):
        out[4 * n] = min(noise[n] / signal[n], bound)
        out[4 * n + 1] = min(measured[n] / signal[n], bound)
        out[4 * n + 2] = min(x[n] * inverse_power[n], bound)
        out[4 * n + 3] = min(caps[n] * inverse_power[n], bound)


@lean_kernel
def rate_curvature(x: Array, caps: Array, gradient: Array, out: Array) -> None:
    """The mean of ln(2) * gradient^2, weighted by power so that unused carriers do not count."""
    for b in range(x.shape[0]):
        for i in range(x.shape[1]):
            total = summed = 0.0
            for k in range(x.shape[2]):
                weight = x[b, i, k] + 1e-9 * caps[b, i, k]
                total += weight
                summed += weight * gradient[b, i, k] * gradient[b, i, k]
            out[b, i] = summed / (_BITS_PER_NAT * total) if summed > 0 else 1.0


@lean_kernel
def fused_step(game: Arrays, constants: Arrays, actions: Array, outputs: Arrays) -> None:
    """`decode`, `measure`, `rates` and `observe` game by game, so that inputs stay in the cache."""
    gains, noise, direct, caps, weights = game
    snr, limit_features, signal, inverse_power = constants
    x, measured, link_rates, basic, features = outputs
    for b in range(len(x)):
        s = slice(b, b + 1)
        decode(actions[s], caps[s], weights[s], x[s])
        _measure_simd(gains[s], noise[s], x[s], measured[s])
        rates(direct[s], x[s], measured[s], link_rates[s])
        own_constants = snr[s], limit_features[s], signal[s], inverse_power[s]
        observe(*own_constants, x[s], measured[s], basic[s], features[s])
