"""The README's pictures, which leaderboard.py draws with their suites' tables."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import nashgym
from nashgym.evaluation import plots
from nashgym.evaluation.export import save_figure
from nashgym.scenarios.base import held_out_rngs
from nashgym.solvers.merit_range import merit, merit_range

FOLDER = Path(__file__).parents[1] / "docs" / "pictures"
SELECTION = "selection-shared-v0"
HEADLINE = (
    *("model_free", "untrained network", "stock PPO", "stock SAC"),
    *("smoothed", "pda", "best-response", "blind"),
)
CONTESTED = "nash-strong-v0"


def learning(result: Any) -> None:
    """The mean learning curves of training-v1, with fewer lines than its own figure."""
    looks = {name: look for name, look in result.styles().items() if name in HEADLINE}
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    axes = figure.subplots()
    plots.learning_curves(axes, {name: result.curve(name) for name in looks}, looks)
    axes.set_title("training-v1: the mean of six scenarios, with 95% bands over the seeds", size=10)
    axes.set_ylabel("score (each point is ten times\ncloser to equilibrium)")
    names = [name.replace("network", "network,\nthree weights set by hand") for name in looks]
    figure.legend(axes.lines, names, loc="outside right center", frameon=False, handlelength=3)
    save_figure(figure, FOLDER / "learning.png")


def foresight(learner: Any, games: int = 200) -> None:
    """One carrier's powers and link 0's rate, with `smoothed` in that seat and with the learner.

    Link 0 takes a carrier if the partners end with over one even share on it beside `smoothed`, and
    with under a tenth beside the learner, which has over one there. Of the episodes in which it
    takes one, this is that with the median gain.
    """
    policies = {"smoothed": "smoothed", "model_free": learner}
    options: dict[str, Any] = {"local": True, "baselines": [], "max_cycles": 32, "workers": 1}
    result = nashgym.evaluate(
        policies, CONTESTED, games, opponents="smoothed", keep_profiles=True, **options
    )
    drawn = nashgym.get_scenario(CONTESTED).start(held_out_rngs(0, range(games))).games
    own, others, rates = {}, {}, {}  # (episodes, rounds, carriers), and the rates without carriers
    for name, (profiles,) in result.profiles.items():
        shares = profiles / drawn.uniform()[:, None]
        own[name], others[name] = shares[:, :, 0], shares[:, :, 1:].sum(axis=2)
        rounds = map(np.ascontiguousarray, profiles.swapaxes(0, 1))
        rates[name] = np.stack([drawn.payoffs(x, drawn.measure(x))[:, 0] for x in rounds], axis=1)
    before, after = (others[name][:, -1] for name in policies)
    taken = (before > 1) & (after < 0.1) & (own["model_free"][:, -1] > 1)
    gains = rates["model_free"].mean(axis=1) / rates["smoothed"].mean(axis=1) - 1
    pushes = sorted(np.flatnonzero(taken.any(axis=1)), key=gains.__getitem__)
    episode = pushes[len(pushes) // 2]
    carrier = (before * taken)[episode].argmax()

    figure = Figure(figsize=(8, 2.9), layout="constrained")
    *seats, earned = figure.subplots(1, 3)
    seats[1].sharey(seats[0])
    rounds, looks = np.arange(1, 33), plots.styles(policies)
    for axes, name in zip(seats, policies, strict=True):
        axes.fill_between(rounds, others[name][episode, :, carrier], color="0.8", label="partners")
        line = {"color": looks[name]["color"], "linestyle": looks[name]["linestyle"], "lw": 2}
        axes.plot(rounds, own[name][episode, :, carrier], label=name, **line)
        axes.set_title(f"Link 0 plays {name}", size=10)
        earned.plot(rounds, rates[name][episode], label=name, **line)
    seats[0].set(ylabel=f"power on carrier {carrier}\n(even shares)", ylim=(0, None))
    earned.set_title(f"The learner earns {gains[episode]:.0%} more", size=10)
    earned.set(ylabel="link 0's rate (bit)", ylim=(0, None))
    for axes in (*seats, earned):
        axes.set_xlabel("round")
        plots.tidy(axes)
    handles = [seats[0].collections[0], *earned.lines]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    chosen = f"the median gain of the {len(pushes)} episodes in {games} in which it takes a carrier"
    figure.suptitle(f"{CONTESTED} among smoothed partners: {chosen}", size=9)
    save_figure(figure, FOLDER / "foresight.png")


def selecting(policies: dict[str, Any], games: int = 200) -> None:
    """Each round's place between the worst and the best equilibrium, and its NashConv."""
    result = nashgym.evaluate(
        policies,
        SELECTION,
        games,
        local=True,
        baselines=[],
        keep_profiles=True,
        external_regret=False,
    )
    state = nashgym.get_scenario(SELECTION).start(held_out_rngs(0, range(games)))
    best, worst = merit_range(state.games, state.merit_weights)
    looks = plots.styles(policies)
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    places, distances = figure.subplots(1, 2)
    for policy, profiles in result.profiles.items():  # (seeds, episodes, rounds, links, carriers)
        merits = [
            [merit(state.games, x, state.merit_weights) for x in seed.swapaxes(0, 1)]
            for seed in profiles
        ]
        place = np.nanmean(((worst - merits) / (worst - best)).clip(0, 1), axis=(0, 2))
        places.plot(np.arange(len(place)) + 1, place, markevery=12, markersize=5, **looks[policy])
    places.set(xlabel="round", ylabel="place in merit: worst 0, best 1", ylim=(0, 1.02))
    plots.tidy(places)
    plots.convergence(distances, result.records, looks)
    figure.suptitle(f"{SELECTION}: the mean of {games} held-out games", size=10)
    plots.legend_below(figure, looks)
    save_figure(figure, FOLDER / "selecting.png")
