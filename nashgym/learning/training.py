"""`train`: a run in stages, each ending with a score and a checkpoint."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from nashgym.checks import one_of
from nashgym.documents import plain
from nashgym.envs.core import DEFAULT_SCENARIO
from nashgym.learning import curve as curves
from nashgym.learning.curve import Point
from nashgym.learning.extra import train_extra
from nashgym.learning.learner import Learner
from nashgym.learning.recipe import SETTINGS, Recipe, tuned_recipe
from nashgym.policies.trained.base import TrainedPolicy
from nashgym.policies.trained.checkpoint import (
    DOCUMENT,
    TENSOR_FILE,
    Checkpoint,
    Folder,
    save_checkpoint,
)
from nashgym.scenarios.base import Scenario
from nashgym.scenarios.registry import ScenarioLike, get_scenario
from nashgym.version import __version__

with train_extra():
    import torch
    from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

STAGES = 20
CURVE_STEPS, MOST_CURVE_EPISODES, CURVE_CARRIERS = 16, 100, 4096


@dataclass(frozen=True)
class TrainingRun:
    """`curve` is a list of dicts with `steps`, `relative_nash_conv` and `sum_rate`."""

    policy: TrainedPolicy
    curve: list[Point]
    settings: dict[str, Any]


def train(
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    out: Folder | None = None,
    *,
    resume: bool = False,
    on_progress: Callable[[int, int, Point], object] | None = None,
    **settings: Any,
) -> TrainingRun:
    """Train links to raise the reward of each round, with Stable-Baselines3.

    Args:
        out: A folder for the checkpoint, the learning curve and TensorBoard's log.
        resume: Go on with the run in `out`, under its settings. Only `steps` may change.
        on_progress: Called with the steps done, their total and the curve's latest point.
        **settings: `reward`, `seed`, `steps`, `algorithm` ("ppo" or "sac"), `learners` ("shared"
            or "independent"), `opponents` (a reference policy) and the others that
            docs/training.md lists. Their defaults depend on the scenario.
    """
    given = {
        one_of("setting", name, SETTINGS): value
        for name, value in settings.items()
        if value is not None
    }
    source, folder = get_scenario(scenario), None if out is None else Path(out)
    if resume and folder is None:
        raise ValueError("resume needs the run's folder: pass out.")
    with _one_thread():
        if folder is not None and resume and (folder / DOCUMENT).exists():
            learner, curve = _resumed(Checkpoint(folder), source, given)
        else:
            recipe = tuned_recipe(source, given)
            if folder is not None:
                _require_unused(folder)
            learner, curve = Learner(source, recipe), []
        _Run(source, learner, curve, folder, on_progress).finish()
    return TrainingRun(learner.policy(), curve, asdict(learner.recipe))


@contextmanager
def _one_thread() -> Iterator[None]:
    """The networks are too small to gain from more, and results then repeat on any core count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _require_unused(folder: Path) -> None:
    if (folder / DOCUMENT).exists():
        raise ValueError(
            f"{folder} holds a run already. Go on with it (--resume), or choose another folder."
        )
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; training needs a folder to write to.")
    for path in folder.glob("*"):
        tensors = TENSOR_FILE.fullmatch(path.name)
        # Untrained weights are what a kill during the very first save leaves.
        if path.name in (curves.TABLE, curves.PICTURE) or (tensors and int(tensors[2])):
            raise ValueError(f"Training would overwrite {path}. Choose another folder.")


def _number(stored: Any) -> float:
    """JSON has null for the infinite relative NashConv of a policy that sends nothing."""
    return math.inf if stored is None else stored + 0


def _resumed(
    checkpoint: Checkpoint, scenario: Scenario, given: dict[str, Any]
) -> tuple[Learner, list[Point]]:
    run, folder = checkpoint.entry("run"), checkpoint.folder
    stored, done = checkpoint.entry("run", "settings"), checkpoint.entry("run", "steps", kind=int)
    try:
        recipe = Recipe(**stored)
        names = dict.fromkeys([*curves.COLUMNS, *run["curve"][0]])
        curve = [{name: _number(point[name]) for name in names} for point in run["curve"]]
    except (TypeError, ValueError, LookupError) as error:
        raise checkpoint.damaged(f"in its settings or curve, {str(error).rstrip('.')}") from None
    if done != curve[-1]["steps"] or done < 0:
        raise checkpoint.damaged(f"its curve does not end at its step, {done}")
    same_name = scenario.table is not None or run.get("scenario") == scenario.name
    if not same_name or run.get("scenario_keys") != plain(scenario.table):
        raise ValueError(
            f"{folder} was trained on {run.get('scenario')}, which differs from {scenario.name} "
            "as given now. Resume on the same scenario, or train in another folder."
        )
    for name, value in given.items():
        if name != "steps" and value != getattr(recipe, name):
            raise ValueError(
                f"{folder} was trained with {name} {getattr(recipe, name)!r}, got {value!r}. "
                "A resumed run keeps every setting but steps."
            )
    if "trainer" not in checkpoint.entry("files"):
        raise ValueError(f"{folder} holds weights without a trainer's state, so it cannot resume.")
    learner, state = Learner(scenario, replace(recipe, **given), done), checkpoint.arrays("trainer")
    try:
        learner.restore(state)
    except (RuntimeError, ValueError):
        raise checkpoint.damaged("the trainer's state does not match the settings") from None
    return learner, curve


@dataclass
class _Run:
    scenario: Scenario
    learner: Learner
    curve: list[Point]
    folder: Path | None
    on_progress: Callable[[int, int, Point], object] | None

    def finish(self) -> None:
        learner, recipe = self.learner, self.learner.recipe
        rounds = math.ceil(recipe.steps / learner.round_size)
        self.total = max(rounds * learner.round_size, learner.steps)
        try:
            if not self.curve:
                self._record()
            if self.folder is not None and learner.steps < self.total:
                log = TensorBoardOutputFormat(str(self.folder / "tensorboard"))
                learner.model.set_logger(Logger(None, [log]))
            self._report()
            for stage in range(1, STAGES + 1):
                until = math.ceil(rounds * stage / STAGES) * learner.round_size
                if learner.steps < until:
                    learner.learn(until, self._after_round)
                    self._record()
                    self._report()
        finally:
            learner.model.logger.close()
        if self.folder is not None:
            title = (
                f"{recipe.algorithm.upper()} on {self.scenario.name:.60}, {recipe.reward} reward"
            )
            curves.save_table(self.folder, self.curve)
            curves.save_picture(self.folder, self.curve, f"{title}: held-out channels")

    def _after_round(self) -> None:
        self.learner.model.logger.dump(self.learner.steps)
        if self.on_progress is not None:
            self.on_progress(self.learner.steps, self.total, self.curve[-1])

    def _report(self) -> None:
        for name, value in self.curve[-1].items():
            if name != "steps":
                self.learner.model.logger.record(f"eval/{name}", value)
        self._after_round()

    def _record(self) -> None:
        learner, core, policy = self.learner, self.learner.env.core, self.learner.policy()
        policy.batched = True  # even independent learners can, as here they play all the links
        episodes = math.ceil(CURVE_CARRIERS / (core.num_links * core.num_carriers))
        point = curves.curve_point(
            policy,
            learner.steps,
            self.scenario,
            episodes=min(episodes, MOST_CURVE_EPISODES),
            opponents=learner.recipe.opponents,
            max_cycles=CURVE_STEPS,
        )
        self.curve.append(point)
        if self.folder is not None:
            libraries = {name: version(name) for name in ("stable-baselines3", "torch")}
            run = {
                "scenario": self.scenario.name,
                "scenario_keys": self.scenario.table,
                "settings": asdict(learner.recipe),
                "steps": learner.steps,
                "versions": {"nashgym": __version__, **libraries},
                "curve": self.curve,
            }
            save_checkpoint(self.folder, policy, run, learner.state())
            curves.save_table(self.folder, self.curve)
