"""The second half of the paper's Example 1: mean sum rate against SNR, over many draws.

python examples/paper_average.py [DRAWS]    (the paper has 5000)
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from joblib import Parallel, delayed

import nashgym

plt.style.use(Path(__file__).with_name("figures.mplstyle"))

DRAWS = int(sys.argv[1]) if len(sys.argv) > 1 else 4
SNRS_DB = (-20, -10, 0, 10)


def eps(n):
    """The paper's, in bits, and 0 once it has fallen a hundredfold."""
    return 0.5 / (1 + 10 * n) / np.log(2) if n <= 10 else 0.0


RUNS = {
    "PDA": {"method": "pda"},
    "PTRA, least interference": {"method": "ptra", "eps": eps},
    "PTRA, most interference": {
        "method": "ptra",
        "eps": eps,
        "merit": nashgym.InterferenceMerit(-1),
    },
}


def monotone_draw(number):
    """Like the paper, keep only channels proved monotone. The highest SNR is the hardest case."""
    scenario = nashgym.get_scenario("paper-siso-low-v0")
    for seed in range(number, sys.maxsize, DRAWS):
        game = scenario.game(seed)
        if nashgym.diagnose(at_snr(game, max(SNRS_DB))).monotone:
            return game


def at_snr(game, snr_db):
    return nashgym.SisoGame(game.gains, 1, 10 ** (snr_db / 10), None, game.pu_gains, game.pu_limits)


def sum_rates(number):
    drawn = monotone_draw(number)
    games = [at_snr(drawn, snr_db) for snr_db in SNRS_DB]
    solved = [nashgym.solve_all(games, **options) for options in RUNS.values()]
    return [[s.payoff_history[-1].sum() if s.converged else np.nan for s in run] for run in solved]


rates = np.array(Parallel(n_jobs=-1 if DRAWS > 50 else 1)(map(delayed(sum_rates), range(DRAWS))))
print(f"{rates.size} solves; {np.isnan(rates).sum()} did not converge")
print(
    f"Largest gap between methods on one draw: {np.nanmax(np.ptp(rates, axis=1) / rates[:, 0]):.1e}"
)

figure, axes = plt.subplots(figsize=(5.5, 3.8))
for name, means, width in zip(RUNS, np.nanmean(rates, axis=0), (5, 3, 1.5), strict=True):
    print(f"{name:26}", *(f"{mean:.4f}" for mean in means))
    axes.plot(SNRS_DB, means, linewidth=width, label=name)
axes.set_xticks(SNRS_DB)
axes.set(xlabel="SNR (dB)", ylabel="mean sum rate (bit)", title=f"{DRAWS} monotone draws")
axes.legend()
figure.savefig("paper-average.png")
