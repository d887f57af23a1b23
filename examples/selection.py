"""Where selection matters: a shared receiver has a whole polytope of equilibria."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import nashgym

plt.style.use(Path(__file__).with_name("figures.mplstyle"))

scenario = nashgym.get_scenario("shared-receiver-v0")
game, weights = scenario.game(seed=0), np.array(scenario.merit_weights)
merit = nashgym.InterferenceMerit(weights)
links, carriers = game.noise.shape
solutions = {
    "PDA": nashgym.solve(game, "pda"),
    "PTRA, the paper's settings": nashgym.solve(
        game, "ptra", merit=merit, tau=3.5 / np.log(2), eps=lambda n: 0.5 / (1 + 10 * n) / np.log(2)
    ),
    "PTRA": nashgym.solve(game, "ptra", merit=merit),
}

# All equilibria have the same total on each carrier, so the best is a transport problem.
gain, totals = game.gains[0, 0], nashgym.solve(game, tol=1e-14).profile.sum(axis=0)
cost = np.outer(weights.sum() - weights, gain).ravel()
sums = np.vstack([np.repeat(np.eye(links), carriers, axis=1), np.tile(np.eye(carriers), links)])
least, most = (
    sign * linprog(sign * cost, A_eq=sums, b_eq=np.append(game.budget, totals)).fun
    for sign in (1, -1)
)

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), sharey=True)
order = np.argsort(gain)
for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
    x = solution.profile
    excess, sum_rate = abs(merit.value(game, x) - least) / (most - least), game.rates(x).sum()
    print(f"{name:28}{excess:7.2%} of the merit's range from the optimum, {sum_rate:.1f} bit")
    for link, (powers, below) in enumerate(zip(x, x.cumsum(axis=0) - x, strict=True)):
        label = f"weight {weights[link]:g}"
        shade = plt.colormaps["viridis"](link / (links - 1))  # in order of lightness too
        axes.bar(range(carriers), powers[order], bottom=below[order], color=shade, label=label)
    axes.set(title=f"{name}: {sum_rate:.1f} bit", xlabel="carriers, weakest first")
panels[0].set_ylabel("power")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", handlelength=2)
figure.savefig("selection.png")
