"""One episode's deviation from a policy: the plan that was found, and its figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nashgym.checks import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLANS = ("best response", "hold", "policy")  # a stored plan is its index here
_TITLES = {
    "best response": "best response in every round",
    "hold": "holds one strategy",
    "policy": "no better plan was found",
}


def as_stored(profiles: Array) -> Array:
    """JSON has no complex numbers, so covariances get a last axis for their two parts."""
    is_complex = np.iscomplexobj(profiles)
    return np.stack([profiles.real, profiles.imag], axis=-1) if is_complex else profiles


class Deviation(NamedTuple):
    """The best plan that was found for one link in one episode, beside the policy's own play.

    Attributes:
        policy, episode, link: Whose episode this is, and the link that deviates in it.
        plan: "hold" for one strategy all episode, "best response" for one in every round, or
            "policy" if the policy itself did best.
        payoffs, policy_payoffs: That link's payoff in each round, with the plan and without.
        profile, policy_profile: Every link's strategy in the last round, with it and without.
        is_radio: Whether strategies are powers or covariances, or else a convex game's variables.
    """

    policy: str
    episode: int
    link: int
    plan: str
    payoffs: Array
    policy_payoffs: Array
    profile: Array
    policy_profile: Array
    is_radio: bool

    @classmethod
    def from_stored(
        cls, policy: str, episode: int, stored: Mapping[str, Array], is_radio: bool
    ) -> "Deviation":
        """`stored` has the episode's plan, and its payoffs and profiles with it and without."""
        (payoffs, policy_payoffs), profiles = stored["payoffs"], stored["profiles"]
        profile, policy_profile = profiles @ [1, 1j] if profiles.ndim > 3 else profiles
        link, plan = episode % len(profile), PLANS[int(stored["plan"])]
        return cls(
            policy, episode, link, plan, payoffs, policy_payoffs, profile, policy_profile, is_radio
        )

    @property
    def strategy(self) -> Array:
        """The link's last strategy, which under the plan "hold" it played in every round."""
        return self.profile[self.link]

    @property
    def gain(self) -> float:
        """The episode's `deviation_gain`, a lower bound on what the link could gain."""
        return float(self.payoffs.mean() - self.policy_payoffs.mean())

    def plot(self) -> "Figure":
        """Draw the link's payoffs over the rounds, and the last profile of either play."""
        from matplotlib.ticker import MaxNLocator

        from nashgym.evaluation import plots

        figure, (curves, *panels) = plots.panel_grid(3)
        rounds = np.arange(1, len(self.payoffs) + 1)
        curves.plot(rounds, self.policy_payoffs, "--", color="0.35", label="policy")
        curves.plot(rounds, self.payoffs, color=plots.COLOURS[0], label="plan")
        curves.set(xlabel="round", ylabel="payoff")
        curves.set_title(f"Link {self.link} can gain at least {self.gain:.3g} a round")
        curves.xaxis.set_major_locator(MaxNLocator(integer=True))
        curves.legend(frameon=False)
        plots.tidy(curves)

        shown = np.array([self.policy_profile, self.profile])
        if shown.ndim > 3:  # a covariance's trace is its power
            shown = np.einsum("...aa->...", shown).real
        part, quantity = ("carrier", "power") if self.is_radio else ("variable", "value")
        for axes, values, title in zip(panels, shown, ("Policy", "Plan"), strict=True):
            image = axes.imshow(values, "Blues", vmin=shown.min(), vmax=shown.max(), aspect="auto")
            axes.set(title=f"{title}, last round", xlabel=part, ylabel="link")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axes.axhspan(self.link - 0.5, self.link + 0.5, fill=False, lw=2, clip_on=False)
        figure.colorbar(image, ax=panels, label=quantity)
        name = plots.literal(self.policy)
        figure.suptitle(f"{name:.60}, episode {self.episode}: {_TITLES[self.plan]}")
        return figure
