"""What every adapter offers beside its framework's interface."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gymnasium.utils.seeding import np_random

from nashgym.checks import Array, one_of, whole_number
from nashgym.envs.core import BatchedEnv
from nashgym.envs.options import IMPAIRMENTS, OPTIONS
from nashgym.games.base import Game
from nashgym.limits import MAX_CYCLES
from nashgym.step_budget import GAME_MODEL

if TYPE_CHECKING:
    from nashgym.envs.render import Screen

RENDER_METADATA = {"render_modes": ["rgb_array", "human"], "render_fps": 4}
# What some environments are made with, beside their options. The first kind can change later.
_SETTINGS = ("render_mode", "opponents")
_ARGUMENTS = (
    "link",
    "links",
    "num_games",
    "num_envs",
    "threads",
    "autoreset_mode",
    "max_episode_steps",
)


def player_infos(outcomes: Mapping[str, Array]) -> list[dict[str, Any]]:
    """An `info` for each player of each game."""
    (first, values), *others = outcomes.items()
    infos = [{first: value} for value in values.ravel().tolist()]
    for key, values in others:
        for info, value in zip(infos, values.ravel().tolist(), strict=True):
            info[key] = value
    return infos


class _FixedOption:
    """An option that can be read as an attribute. Setting it would have no effect."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, adapter: Any, owner: type) -> Any:
        if adapter is None:
            return self
        core = adapter.core
        return getattr(core.impairments if self.name in IMPAIRMENTS else core, self.name)

    def __set__(self, adapter: Any, value: object) -> None:
        raise ValueError(f"{self.name} is fixed when an environment is made: make another with it.")


class HasOptions:
    """The options as attributes. Only `max_cycles` can change."""

    core: BatchedEnv
    scenario, reward, observation, action = (_FixedOption() for _ in range(4))
    measurement_noise_db, measurement_delay, update_probability = (_FixedOption() for _ in range(3))

    @property
    def max_cycles(self) -> int:
        return self.core.max_cycles

    @max_cycles.setter
    def max_cycles(self, steps: int) -> None:
        steps, cores = whole_number("max_cycles", steps, 1, MAX_CYCLES), self._cores()
        self.core.check_size(sum(core.num_games for core in cores), steps)
        for core in cores:
            core.max_cycles = steps

    def _cores(self) -> list[BatchedEnv]:
        return [self.core]

    def _apply_reset_options(self, options: Mapping[str, Any] | None) -> None:
        """Keys that mean nothing in nashgym are ignored, as PettingZoo requires."""
        for option, value in options.items() if options else ():
            if option in (*OPTIONS, "scenario") or (option in _SETTINGS and hasattr(self, option)):
                setattr(self, option, value)
            elif option in _SETTINGS or option in _ARGUMENTS:
                raise ValueError(f"{option} cannot be set at a reset of this environment.")


class Adapter(HasOptions):
    """A framework's view of one `BatchedEnv`, with its pictures."""

    _render_mode: str | None = None
    _screen: "Screen | None" = None

    def _attach(self, core: BatchedEnv, render_mode: str | None) -> None:
        self.core, self.render_mode = core, render_mode

    @property
    def render_mode(self) -> str | None:
        return self._render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode is not None:
            one_of("render_mode", mode, ("rgb_array", "human"))
        if mode != self._render_mode:
            Adapter.close(self)
        self._render_mode = mode

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_screen": None}

    def _picture(self, index: int = 0) -> Array | None:
        if self._render_mode is None:
            return None
        self.core.require_reset()
        if self._screen is None:
            from nashgym.envs.render import Screen

            self._screen = Screen(in_window=self._render_mode == "human")
        return self._screen.draw(self.core, index)

    def close(self) -> None:
        if self._screen is not None:
            self._screen.close()
            self._screen = None


class OneGame(Adapter):
    """An adapter over a batch of one, whose `np_random` draws the games."""

    _np_random: Any = None
    _np_random_seed: int | None = None

    @property
    def np_random(self) -> Any:
        if self._np_random is None:
            self._np_random, self._np_random_seed = np_random()
        return self._np_random

    @np_random.setter
    def np_random(self, generator: Any) -> None:
        self._np_random, self._np_random_seed = generator, -1  # Gymnasium's mark for "unknown"

    def _reset_core(self, seed: int | None, options: Mapping[str, Any] | None) -> Array:
        core, seed = self.core, None if seed is None else whole_number("seed", seed, 0)
        self._apply_reset_options(options)
        # A fresh copy must not go on with the original's generator, unless the user has set one.
        inherited = core.is_unused_copy and core.rngs and self._np_random is core.rngs[0]
        if seed is not None or inherited:
            self._np_random, self._np_random_seed = np_random(seed)
        observations = core.reset([self.np_random])
        if self._render_mode == "human":
            self.render()
        return observations

    @property
    def game(self) -> Game:
        """This episode's game; where channels fade, the one that the next action will meet."""
        self.core.require_reset()
        self.core.note_privilege(GAME_MODEL)
        return self.core.games.game(0)

    @property
    def profile(self) -> Any:
        """The strategies that the last step applied: for radio links, powers or covariances."""
        self.core.require_reset()
        x = self.core.profile[0].copy()
        return x if self.core.spec.has_rates else self.core.games.game(0).unpack(x)

    def regret(self) -> Array:
        """Each player's regret in the last step, in the game that its action met."""
        return self.core.regret()[0]

    def state(self) -> Array:
        """The global view, for a central critic."""
        return self.core.state()[0]

    def render(self) -> Any:
        return self._picture()

    def _actions_for(self, profile: Any) -> Array:
        """(players, ...): the actions that play a user's profile."""
        self.core.require_reset()
        actions = self.core.encode(self.core.games.game(0).pack_feasible(profile, "profile"))
        return actions.reshape(-1, *self.core.action_space.shape)
