"""Print full power and WMMSE on cellular-v1 beside the rates of Nasir and Guo (2020).

Theirs are the expected outputs in the README of github.com/sinannasir/Power-Control-asilomar.
A drop is one placement of the users, followed for 2,500 slots. They average five drops,
so the table also gives the range that holds 95% of our means of five.
"""

import numpy as np

import nashgym
from nashgym.scenarios.base import held_out_rngs

SLOTS, SCORED_EVERY, WMMSE_ROUNDS = 2500, 100, 100
# Cells, links, our drops, and their rates a link at full power and with WMMSE.
ROWS = [(10, 20, 300, (0.91, 2.61)), (20, 40, 100, (0.60, 2.09)), (20, 100, 40, (0.17, 1.23))]


def rates_by_drop(cells: int, links: int, drops: int) -> np.ndarray:
    """(2, drops): the mean rate a link, at full power and with WMMSE."""
    scenario = nashgym.get_scenario("cellular-v1", links=links, geometry={"cells": cells})
    episodes, rates = scenario.start(held_out_rngs(0, range(drops))), []
    for slot in range(SLOTS):
        if slot % SCORED_EVERY == 0:
            games = episodes.games
            x = full = games.uniform()
            for _ in range(WMMSE_ROUNDS):
                x = games.feasible.wmmse_step(games.channel, x, games.measure(x))
            rates.append([games.rates(p, games.measure(p)).mean(axis=1) for p in (full, x)])
        episodes = scenario.transition(episodes, full)
    return np.mean(rates, axis=0)


def main() -> None:
    print("| Cells, links | Policy | Ours | Means of five drops | Published |")
    print("| --- | --- | --- | --- | --- |")
    for cells, links, drops, published in ROWS:
        ours = rates_by_drop(cells, links, drops)
        for policy, rates, theirs in zip(("Full power", "WMMSE"), ours, published, strict=True):
            fives = np.random.default_rng(0).choice(rates, (100_000, 5)).mean(axis=1)
            low, high = np.quantile(fives, [0.025, 0.975])
            mean = f"{rates.mean():.3f} ± {rates.std(ddof=1) / drops**0.5:.3f}"
            print(f"| {cells}, {links} | {policy} | {mean} | {low:.2f} to {high:.2f} | {theirs} |")


if __name__ == "__main__":
    main()
