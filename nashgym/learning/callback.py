"""The evaluation, as a callback for users' own Stable-Baselines3 loops."""

from typing import Any

from nashgym.checks import whole_number
from nashgym.envs.core import DEFAULT_SCENARIO
from nashgym.learning.curve import Point, curve_point
from nashgym.learning.extra import train_extra
from nashgym.scenarios.registry import ScenarioLike, get_scenario

with train_extra():
    from stable_baselines3.common.callbacks import BaseCallback


class EvaluationCallback(BaseCallback):
    """A Stable-Baselines3 callback that scores the model on held-out channels as it trains.

    It scores at the start, at intervals, and at the end. Scores go to the model's logger under
    "eval/", and to the attribute `curve`: a list of dicts with `steps`, `relative_nash_conv` and
    `sum_rate` (in bits).

    Args:
        scenario: What to score on: anything that `get_scenario` takes.
        every: The number of agent steps between scores.
        episodes: The number of episodes in each score.
        **options: Those of `evaluate`. Here `seed` is 1 by default, and there are no `baselines`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", nashgym.learning.SharedPolicyVecEnv(num_games=2), n_steps=8)
        >>> callback = nashgym.learning.EvaluationCallback(episodes=2, max_cycles=2)
        >>> _ = model.learn(64, callback=callback)
        >>> [point["steps"] for point in callback.curve]
        [0, 64]
    """

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        every: int = 50_000,
        episodes: int = 64,
        **options: Any,
    ) -> None:
        super().__init__()
        self.scenario, self.every = get_scenario(scenario), whole_number("every", every)
        self.options = {"episodes": whole_number("episodes", episodes), **options}
        self.curve: list[Point] = []

    def _score(self) -> None:
        steps = self.model.num_timesteps
        self.curve.append(curve_point(self.model, steps, self.scenario, **self.options))
        for name, value in self.curve[-1].items():
            if name != "steps":
                self.logger.record(f"eval/{name}", value)
        self.logger.dump(steps)

    def _on_training_start(self) -> None:
        if not self.curve or self.curve[-1]["steps"] != self.model.num_timesteps:
            self._score()

    def _on_step(self) -> bool:
        if self.num_timesteps // self.every > self.curve[-1]["steps"] // self.every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        if self.curve[-1]["steps"] == self.model.num_timesteps:
            self.curve.pop()  # it came before the last update
        self._score()
