"""The paper's Example 3: selection against sum-rate optimisation, with MIMO links."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import nashgym

plt.style.use(Path(__file__).with_name("figures.mplstyle"))

RUNS = {
    "PDA": {"method": "pda", "schedule": "simultaneous"},
    "PTRA": {"method": "ptra", "schedule": "simultaneous", "max_iterations": 120},
    "pricing": {"method": "pricing"},
}

figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True)
for axes, cross_db in zip(panels, (-70, 0), strict=True):
    game = nashgym.get_scenario("paper-mimo-v0", gains={"cross_db": cross_db}).game(seed=0)
    title = f"cross gains {cross_db} dB, proved monotone: {bool(nashgym.diagnose(game).monotone)}"
    print(title)
    for (name, options), width in zip(RUNS.items(), (5, 3, 1.5), strict=True):
        solution = nashgym.solve(game, **options)
        sum_rates = solution.payoff_history.sum(axis=1)
        print(f"  {name:8}{sum_rates[-1]:.4f} bit, {solution.messages} messages")
        axes.plot(
            np.arange(1, len(sum_rates)), sum_rates[1:], marker=".", linewidth=width, label=name
        )
    axes.set(title=title, xlabel="round", xscale="log")
    axes.xaxis.set_major_formatter("{x:g}")
panels[0].set_ylabel("sum rate (bit), magnified")
panels[0].legend()
figure.savefig("paper-example-3.png")
