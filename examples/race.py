"""Draws the README's picture: learners and classical rules race to an equilibrium."""

import matplotlib.pyplot as plt

import nashgym

POLICIES = {
    "learned update rule": "baseline:siso",
    "stock PPO, short run": "baseline:nash-strong-mlp",
    "damped best response": "damped",
    "best response": "best-response",
    "proximal method (PDA)": "pda",
    "blind: ignores the others": "blind",
}

result = nashgym.evaluate(POLICIES, "nash-strong-v0", 200, max_cycles=32, baselines=[])
print(result.to_text(["relative_nash_conv", "sum_rate"]))

figure, axes = plt.subplots(figsize=(8, 3.2), layout="constrained")
result.plot("convergence", ax=axes)
axes.get_legend().remove()
figure.legend(loc="outside right center", frameon=False, handlelength=3)
axes.set_ylabel("distance from equilibrium\n(relative NashConv)")
axes.set_title("nash-strong-v0: 200 held-out games, with 95% bands", size=10)
figure.savefig("race.png", dpi=110)
