"""The metrics: their names, each episode's values, and their means over episodes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nashgym.algorithms.merits import interference_prices
from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.envs.functions import GameFunction, require_game_function
from nashgym.evaluation.statistics import Statistic, bounded_mean, proportion, ratio_of_sums
from nashgym.games.base import FEASIBILITY_TOLERANCE, GameBatch, relative
from nashgym.games.radio import as_radio
from nashgym.linalg import inner, norms
from nashgym.solvers.merit_range import merit

SETTLED = 0.01  # the relative NashConv within which an episode counts as settled
NEAREST, FARTHEST = 1e-4, 100.0  # `log_distance` keeps relative NashConv within these
LEAST_MEAN_RATE = 1e-6  # bits: what a starved link counts as in a logarithm
SETTLING_SWEEPS, SETTLING_TOLERANCE = 20, 1e-5  # of `charged_merit`; the second is a relative move


class Metric(NamedTuple):
    label: str
    percent: bool = False
    in_payoff: bool = False  # its unit is the payoff's, which is the bit only in the rate game


METRICS = {
    "sum_rate": Metric("sum rate (bit)"),
    "weighted_sum_rate": Metric("weighted sum rate"),
    "total_payoff": Metric("total payoff"),
    "vs_equilibrium": Metric("of equilibrium", percent=True),
    "relative_nash_conv": Metric("relative NashConv", percent=True),
    "log_distance": Metric("mean log10 relative NashConv"),
    "exploitability": Metric("exploitability", percent=True),
    "deviation_gain": Metric("deviation gain", in_payoff=True),
    "violation": Metric("shared limits exceeded by", percent=True),
    "episode_violation": Metric("mean excess over the episode", percent=True),
    "nash_conv": Metric("NashConv", in_payoff=True),
    "worst_regret": Metric("worst regret", in_payoff=True),
    "external_regret": Metric("external regret", in_payoff=True),
    "distance": Metric("distance to unique equilibrium", percent=True),
    "vs_selected": Metric("of selected equilibrium", percent=True),
    "merit": Metric("merit (weighted interference)"),
    "charged_merit": Metric("merit that selection counts"),
    "selection": Metric("way to the best equilibrium", percent=True),
    "vs_wmmse": Metric("of WMMSE", percent=True),
    "vs_best_wmmse": Metric("of best WMMSE start", percent=True),
    "vs_optimum": Metric("of optimum", percent=True),
    "price_of_anarchy": Metric("price of anarchy"),
    "gap_closed": Metric("gap to WMMSE closed", percent=True),
    "episode_sum_rate": Metric("sum rate over the episode (bit)"),
    "fairness": Metric("fairness (Jain)"),
    "worst_link": Metric("worst link (bit)"),
    "fifth_percentile_rate": Metric("5th percentile of mean rates (bit)"),
    "geometric_mean_rate": Metric("geometric mean of mean rates (bit)"),
    "log_utility": Metric("log utility"),
    "pu_interference": Metric("primary users' limits used", percent=True),
    "settled": Metric("episodes within 1%", percent=True),
    "rounds": Metric("rounds to 1%, if settled"),
    "messages": Metric("messages"),
    "own_rate": Metric("own rate (bit)"),
    "own_episode_payoff": Metric("own episode payoff", in_payoff=True),
    "own_regret": Metric("own regret", in_payoff=True),
    "own_relative_regret": Metric("own regret over own payoff", percent=True),
    "own_log_distance": Metric("mean log10 of own relative regret"),
}
HEADLINE = (
    "sum_rate",
    "total_payoff",
    "vs_equilibrium",
    "relative_nash_conv",
    "exploitability",
    "violation",
    "selection",
)
LEAST_MERIT, GREATEST_MERIT = "least-merit", "greatest-merit"  # baselines that are no sum rates
LOWER_BOUNDS = ("exploitability", "deviation_gain")
LOWER_BOUND_NOTE = "Exploitability and deviation gain are lower bounds: a search can miss a plan."
_DENOMINATORS = _SCALE, _OWN_SCALE, SEAT_SCALE = "payoff_scale", "own_payoff_scale", "seat_scale"


def describe(name: str) -> Metric:
    """A user's own metric goes by its name."""
    return METRICS.get(name) or Metric(name)


def checked_metrics(metrics: Mapping[str, GameFunction] | None) -> dict[str, GameFunction]:
    if not isinstance(metrics, Mapping | None):
        raise ValueError(f"metrics must be a dict from names to functions, got {metrics!r:.60}.")
    for name, function in (metrics or {}).items():
        if not (isinstance(name, str) and callable(function)):
            raise ValueError(f"The metric {name!r} needs a name and a function (game, x).")
        require_game_function("metric", function)
        if name in (*METRICS, *_DENOMINATORS, "policy"):
            raise ValueError(f"{name!r} is the name of a built-in metric; choose another.")
    return dict(metrics or {})


def payoff_scale(samples: Mapping[str, Array]) -> Array:
    """What relative NashConv divides by."""
    return samples[_SCALE if _SCALE in samples else "sum_rate"]


def distance_parts(samples: Mapping[str, Array], metric: str) -> tuple[Array, Array]:
    """The numerator and the denominator of "relative_nash_conv" or "own_relative_regret"."""
    if metric == "own_relative_regret":
        return samples["own_regret"], samples[_OWN_SCALE]
    return samples["nash_conv"], payoff_scale(samples)


def relative_nash_conv(samples: Mapping[str, Array]) -> Array:
    return relative(samples["nash_conv"], payoff_scale(samples))


def of_round(env: BatchedEnv, regrets: Array, own_links: Array) -> dict[str, Array]:
    """The values (games,) that are measured in every round."""
    values = {"sum_rate": env.rates.sum(axis=1)} if env.spec.has_rates else {}
    values["nash_conv"] = regrets.sum(axis=1)
    if env.spec.payoff != "rate":
        values["total_payoff"] = env.payoffs.sum(axis=1)
        values[_SCALE] = env.last_games.payoff_scale(env.payoffs)
    if env.spec.has_shared_limits:
        values["violation"] = env.violation()
    if len(own_links) < env.num_links:
        values["own_regret"] = regrets[:, own_links].mean(axis=1)
        even_share = payoff_scale(values) / env.num_links  # a convex game's payoffs may be 0
        own_payoff = abs(env.payoffs[:, own_links]).mean(axis=1)
        values[_OWN_SCALE] = own_payoff if env.spec.has_rates else even_share
    return values


class EpisodeTotals:
    """Sums over the rounds of a batch of episodes, and the metrics that follow from them.

    With d(t) for round t's relative NashConv, kept within [NEAREST, FARTHEST],
    `log_distance = sum(log10(d(t)) / t) / sum(1 / t)`. In mixed play, `own_log_distance` is the
    same for the policy's own regret over its own payoff.
    """

    def __init__(self, env: BatchedEnv) -> None:
        self.rates, self.payoffs, self.penalties = np.zeros((3, env.num_games, env.num_links))
        self.violation, self.last_unsettled = np.zeros((2, env.num_games))
        self.weight = 0.0
        self.log_distances: dict[str, Any] = {}
        self.recent: list[Mapping[str, Array]] = []  # scored 64 at a time, which is much faster

    def add(self, env: BatchedEnv, now: Mapping[str, Array], penalties: Array | float) -> None:
        self.payoffs += env.payoffs
        if env.spec.has_shared_limits:
            self.violation += now["violation"]
            self.penalties += penalties
        if env.spec.has_rates:
            self.rates += env.rates
        self.recent.append(now)
        if len(self.recent) == 64 or env.truncated:
            numbers = np.arange(env.steps - len(self.recent), env.steps)[:, None] + 1
            self._score(numbers, {key: np.array([r[key] for r in self.recent]) for key in now})
            self.recent.clear()

    def _score(self, numbers: Array, rounds: Mapping[str, Array]) -> None:
        """Add the distances of the rounds with these numbers. Their values are (rounds, games)."""
        distances = {"log_distance": relative_nash_conv(rounds)}
        if _OWN_SCALE in rounds:
            distances["own_log_distance"] = relative(rounds["own_regret"], rounds[_OWN_SCALE])
        for name, distance in distances.items():
            terms = np.log10(np.maximum(np.fmin(distance, FARTHEST), NEAREST)) / numbers
            # In order, so that round-off does not depend on the number of games.
            self.log_distances[name] = sum(terms, self.log_distances.get(name, 0.0))
        self.weight = sum(1 / numbers[:, 0], self.weight)
        settled = distances["log_distance"] <= SETTLED
        settled &= rounds.get("violation", 0.0) <= FEASIBILITY_TOLERANCE
        self.last_unsettled = np.maximum(self.last_unsettled, (numbers * ~settled).max(axis=0))

    def metrics(self, env: BatchedEnv, regrets: Array, own_links: Array) -> dict[str, Array]:
        """Those of the whole episodes and of their last round, in which `regrets` were measured."""
        settled = self.last_unsettled < env.steps
        earned = (self.payoffs - self.penalties) / env.steps
        values = {
            **{name: total / self.weight for name, total in self.log_distances.items()},
            "worst_regret": regrets.max(axis=1),
            "settled": settled,
            "rounds": np.where(settled, self.last_unsettled + 1, np.nan),
            "own_regret": regrets[:, own_links].mean(axis=1),
            "own_episode_payoff": earned[:, own_links].mean(axis=1),
        }
        if env.spec.has_rates:
            values |= _of_rates(env, self.rates / env.steps, own_links)
        if env.spec.has_shared_limits:
            values["episode_violation"] = self.violation / env.steps
        return values


def _of_rates(env: BatchedEnv, mean_rates: Array, own_links: Array) -> dict[str, Array]:
    rates = env.rates
    limit_use = as_radio(env.last_games).feasible.limit_use(env.profile).reshape(env.num_games, -1)
    with np.errstate(invalid="ignore"):  # Jain's index is undefined when all are silent
        shares = rates / rates.sum(axis=1, keepdims=True)
    logarithms = np.log(np.maximum(mean_rates, LEAST_MEAN_RATE))
    values = {
        "episode_sum_rate": mean_rates.sum(axis=1),
        "fairness": 1 / (env.num_links * (shares**2).sum(axis=1)),
        "worst_link": rates.min(axis=1),
        "fifth_percentile_rate": np.percentile(mean_rates, 5, axis=1),
        "geometric_mean_rate": np.exp(logarithms.mean(axis=1)),
        "log_utility": logarithms.sum(axis=1),
        "own_rate": rates[:, own_links].mean(axis=1),
    }
    if limit_use.size:
        values["pu_interference"] = limit_use.mean(axis=1)
    if (weights := env.episode.merit_weights) is not None:
        values["merit"] = merit(env.last_games, env.profile, weights)
        if not env.spec.has_shared_limits:
            values["charged_merit"] = charged_merit(env.last_games, env.profile, weights)
    if has_fixed_weights(env):
        values["weighted_sum_rate"] = env.payoffs.sum(axis=1)
    return values


def has_fixed_weights(env: BatchedEnv) -> bool:
    """Whether payoffs are weighted rates, with the same weights for every policy."""
    return env.spec.payoff == "weighted rate" and not env.scenario.depends_on_play


def charged_merit(games: GameBatch, x: Array, weights: Array) -> Array:
    """(games,): the merit of an equilibrium, and a cautious one for a profile that is only near it.

    A step of size d off an equilibrium moves the merit by about d, but NashConv only by d^2, so
    the plain merit would reward it. With m_i for link i's part of the merit, this is the greater of

        sum over i of max(m_i(x_i), m_i(best response to x)),

    which no step by one link can lower, and the merit where sequential best responses lead from x.
    """
    prices = interference_prices(games, weights)
    by_link = np.maximum(inner(prices, x), inner(prices, games.respond(games.measure(x))))
    for _ in range(SETTLING_SWEEPS):
        x, before = games.gauss_seidel_step(x), x
        if (norms(x - before) <= SETTLING_TOLERANCE * norms(x)).all():
            break
    return np.maximum(by_link.sum(axis=1), inner(prices, x).sum(axis=1))


def selection(samples: Mapping[str, Array], baselines: Mapping[str, Array]) -> Array:
    """Each episode's place between its worst equilibrium (0) and its best (1), in merit.

    It is 0 for an episode that ends unsettled, and NaN for a game with nothing to select.
    """
    best, worst = baselines[LEAST_MERIT], baselines[GREATEST_MERIT]
    counted = samples.get("charged_merit", samples["merit"])  # a stored result may lack the first
    place = np.clip((worst - counted) / (worst - best), 0, 1)
    return place * (relative_nash_conv(samples) <= SETTLED)


def summarise(
    samples: Mapping[str, Array], baselines: Mapping[str, Array], policy: str
) -> dict[str, Statistic]:
    """Each metric that some episode defines, as a ratio of two sums over seeds and episodes."""
    pairs: dict[str, tuple[Array, Array | float]] = {
        name: (values, 1.0) for name, values in samples.items() if name not in _DENOMINATORS
    }
    pairs["relative_nash_conv"] = distance_parts(samples, "relative_nash_conv")
    if _OWN_SCALE in samples:
        pairs["own_relative_regret"] = distance_parts(samples, "own_relative_regret")
    if SEAT_SCALE in samples:
        pairs["exploitability"] = samples["deviation_gain"], samples[SEAT_SCALE]
    if LEAST_MERIT in baselines:
        pairs["selection"] = selection(samples, baselines), 1.0
    if rates := {k: v for k, v in baselines.items() if k not in (LEAST_MERIT, GREATEST_MERIT)}:
        pairs |= _comparisons(samples.get("weighted_sum_rate", samples["sum_rate"]), rates)
    found = {}
    for name in dict.fromkeys([*(name for name in METRICS if name in pairs), *pairs]):
        top, bottom = (np.atleast_2d(part) for part in pairs[name])
        if name == "settled":
            found[name] = proportion(top, policy)
        elif (np.isnan(top) | np.isnan(bottom)).all():
            continue
        elif name == "selection":
            found[name] = bounded_mean(top, policy)
        else:
            found[name] = ratio_of_sums(top, bottom, policy)
    return found


def _comparisons(rate: Array, baselines: Mapping[str, Array]) -> dict[str, tuple[Array, Array]]:
    pairs = {f"vs_{name.replace('-', '_')}": (rate, values) for name, values in baselines.items()}
    if "equilibrium" not in baselines:
        return pairs
    equilibrium = baselines["equilibrium"]
    if "wmmse" in baselines:
        gap = baselines["wmmse"] - equilibrium
        if np.nansum(gap) > 1e-3 * np.nansum(equilibrium):  # otherwise there is none to close
            pairs["gap_closed"] = rate - equilibrium, gap
    if best := next((name for name in ("optimum", "best-wmmse") if name in baselines), None):
        pairs["price_of_anarchy"] = baselines[best], equilibrium
    return pairs
