"""Channels loaded from a file, as games and as a scenario."""

import inspect
from typing import Any

import numpy as np

from nashgym.checks import Array, one_of, read_only, whole_number
from nashgym.games.radio import RadioGame
from nashgym.games.siso.game import SisoGame
from nashgym.scenarios.base import Impairments, Scenario
from nashgym.scenarios.files.data_scenario import DataScenario
from nashgym.scenarios.files.units import direct_gains, warn_of_units


class ChannelSet:
    """Samples of the channels between I links on N carriers, as `load_channels` returns them."""

    def __init__(self, values: Array, name: str) -> None:
        self._values, self._name = values, name

    @property
    def values(self) -> Array:
        """Power gains (S, I, I, N), or complex channels (S, I, I, N, nR, nT). Read-only."""
        return read_only(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        samples, links, _, carriers, *antennas = self._values.shape
        mimo = f", antennas={antennas[0]}x{antennas[1]}" if antennas else ""
        return f"ChannelSet({self._name!r}, {samples=}, {links=}, {carriers=}{mimo})"

    def game(self, index: int = 0, noise: Any = 1.0, budget: Any = 1.0, **limits: Any) -> RadioGame:
        """One sample as a `SisoGame` or, with antenna axes, a `MimoGame`.

        Further arguments, such as `mask`, go to that class. A negative index counts from the end.
        """
        if whole_number("index", index, -len(self)) >= len(self):
            raise ValueError(
                f"index must be below {len(self)}, the number of samples, got {index}."
            )
        return self._checked_game(
            self._values[index], self._values[index][None], noise, budget, limits
        )

    def scenario(
        self,
        noise: Any = 1.0,
        budget: Any = 1.0,
        trace: bool = False,
        test_fraction: float = 0.2,
        *,
        name: str | None = None,
        observation: str = "local",
        impairments: Impairments | None = None,
        **limits: Any,
    ) -> Scenario:
        """The samples as a scenario for environments, training and evaluation.

        Args:
            noise, budget, limits: As for `game`, and the same for every sample.
            trace: Whether the samples follow each other in time, one a step. Otherwise an
                episode keeps the sample that it draws.
            test_fraction: The share of samples, at the end of the file, that evaluation uses
                and training never sees. With 0, both use every sample.
        """
        # The strongest sample is the first that the game's checks would refuse.
        peaks = np.abs(self._values).reshape(len(self), -1).max(axis=1)
        game = self._checked_game(self._values[peaks.argmax()], self._values, noise, budget, limits)
        return DataScenario(
            self._values,
            game.batch,
            trace=trace,
            test_fraction=test_fraction,
            name=self._name if name is None else name,
            observation=observation,
            impairments=Impairments() if impairments is None else impairments,
        )

    def _checked_game(
        self, sample: Array, judged: Array, noise: Any, budget: Any, limits: dict[str, Any]
    ) -> RadioGame:
        """The game on `sample`, with a warning if the units look wrong for the `judged` samples."""
        game_class: Any = SisoGame
        if sample.ndim > 3:
            from nashgym.games.mimo.game import MimoGame

            game_class = MimoGame
        for argument in limits:
            known = list(inspect.signature(game_class).parameters)[1:]
            one_of(f"{game_class.__name__} argument", argument, known)
        game = game_class(sample, noise=noise, budget=budget, **limits)
        noise = game.noise if sample.ndim == 3 else np.einsum("ikaa->ika", game.noise).real
        warn_of_units(direct_gains(judged), game.budget, noise.reshape(len(noise), -1).mean(axis=1))
        return game
