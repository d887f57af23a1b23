"""What every adapter offers beside its framework's interface."""

from typing import TYPE_CHECKING, Any

from nashgym.checks import Array, one_of, whole_number
from nashgym.envs.core import Core
from nashgym.games.radio import RadioGame

if TYPE_CHECKING:
    from nashgym.envs.render import Screen

RENDER_METADATA = {"render_modes": ["rgb_array", "human"], "render_fps": 4}


class Adapter:
    core: Core
    render_mode: str | None
    _screen: "Screen | None" = None

    def _attach(self, core: Core, render_mode: str | None) -> None:
        if render_mode is not None:
            one_of("render_mode", render_mode, ("rgb_array", "human"))
        self.core, self.render_mode = core, render_mode

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_screen": None}

    @property
    def max_cycles(self) -> int:
        return self.core.max_cycles

    @max_cycles.setter
    def max_cycles(self, steps: int) -> None:
        self.core.max_cycles = whole_number("max_cycles", steps)

    def _picture(self, index: int = 0) -> Array | None:
        if self.render_mode is None:
            return None
        self.core.require_reset()
        if self._screen is None:
            from nashgym.envs.render import Screen

            self._screen = Screen(in_window=self.render_mode == "human")
        return self._screen.draw(self.core, index)

    def close(self) -> None:
        if self._screen is not None:
            self._screen.close()
            self._screen = None


class OneGame(Adapter):
    """An adapter over a batch of one."""

    @property
    def game(self) -> RadioGame:
        """This episode's game; where channels fade, the one that the next action will meet."""
        self.core.require_reset()
        return self.core.games.game(0)

    @property
    def profile(self) -> Array:
        """The powers or covariances that the last step applied."""
        self.core.require_reset()
        return self.core.profile[0].copy()

    def regret(self) -> Array:
        """Each link's regret in the last step, on the channel that its action met."""
        return self.core.regret()[0]

    def state(self) -> Array:
        """The global view, for a central critic."""
        return self.core.state()[0]

    def render(self) -> Any:
        return self._picture()

    def _actions_for(self, profile: Any) -> Array:
        return self.core.encode(self.game.pack_feasible(profile, "profile"))[0]
