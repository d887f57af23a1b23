"""`train`: it completes the settings, trains in stages, and saves a checkpoint after each."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter

from nashgym.checks import one_of
from nashgym.documents import plain
from nashgym.envs.core import DEFAULT_SCENARIO, BatchedEnv
from nashgym.envs.options import checks_keywords
from nashgym.learning import curve as curves
from nashgym.learning.curve import CurvePoint
from nashgym.learning.differentiable import LagrangianTrainer, SumRateTrainer, UnrolledTrainer
from nashgym.learning.ppo_trainer import ModelFreeTrainer
from nashgym.learning.sb3 import SB3Trainer
from nashgym.learning.trainer import SETTINGS, TrainConfig, Trainer
from nashgym.policies.trained.base import TrainedPolicy
from nashgym.policies.trained.checkpoint import (
    DOCUMENT,
    Checkpoint,
    Folder,
    save_checkpoint,
    tensor_files,
)
from nashgym.scenarios.base import Scenario
from nashgym.scenarios.registry import ScenarioLike, get_scenario
from nashgym.step_budget import unmetered
from nashgym.storage import as_path, locked_folder
from nashgym.version import __version__

TRAINERS: dict[str, type[Trainer]] = {
    "ppo": SB3Trainer,
    "sac": SB3Trainer,
    "unrolled": UnrolledTrainer,
    "rate-gradient": SumRateTrainer,
    "lagrangian": LagrangianTrainer,
    "model_free": ModelFreeTrainer,
}
STAGES = 20
LOG_FOLDER = "tensorboard"
CURVE_ROUND = 16  # the round that the learning curve scores
CURVE_CARRIERS = 4096  # episodes x links x carriers in a point of the curve
MAX_CURVE_EPISODES = 100

OnProgress = Callable[[int, int, CurvePoint], object]


@dataclass(frozen=True)
class TrainingRun:
    """`curve` is a list of dicts with `steps`, `relative_nash_conv` and, for radios, `sum_rate`."""

    policy: TrainedPolicy
    curve: list[CurvePoint]
    settings: dict[str, Any]


@checks_keywords
def train(
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    out: Folder | None = None,
    *,
    resume: bool = False,
    on_progress: OnProgress | None = None,
    algorithm: str | None = None,
    network: str | None = None,
    reward: str | None = None,
    observation: str | None = None,
    seed: int | None = None,
    steps: int | None = None,
    games: int | None = None,
    max_cycles: int | None = None,
    learning_rate: float | None = None,
    width: int | None = None,
    depth: int | None = None,
    learners: str | None = None,
    opponents: str | None = None,
    baseline: str | None = None,
    discount: float | None = None,
    batch_size: int | None = None,
    epochs: int | None = None,
    first_noise: float | None = None,
    last_noise: float | None = None,
    also: Sequence[str] | None = None,
    spread_db: float | None = None,
) -> TrainingRun:
    """Train a policy for the links of a scenario. A setting left at None gets a tuned default.

    Args:
        scenario: A name, a TOML path, a `Scenario`, one game, or a function that draws one.
        out: A folder for the checkpoint, the learning curve and TensorBoard's log.
        resume: Go on with the run in `out`, under its settings. Only `steps` may change.
        on_progress: Called with the steps done, their total and the curve's latest point.
        algorithm: "ppo" (the default) or "sac" from Stable-Baselines3. Three others take gradients
            through the game: "unrolled" trains an update rule towards equilibrium, "lagrangian"
            one that keeps shared limits, and "rate-gradient" raises the sum rate. "model_free" is
            the learner of that name. It takes only `seed`, `steps`, `opponents`, `discount` and
            `learning_rate`.
        network: For PPO and SAC, "carrier" (the default, which runs at any size) or "mlp". The
            other algorithms have their own: "rule", "sharing", and "graph" or "link".
        reward, observation: Their names, as for `parallel_env`.
        seed: Picks the first weights and the training channels. By default 0.
        steps: The length of the run, in rounds summed over the links that learn.
        games, max_cycles: The games played at once, and the rounds in a training episode.
        learning_rate: At the start. It falls linearly.
        width, depth: The units in a hidden layer, and the number of such layers.
        learners: "shared" for one policy on all links, or "independent" for one each.
        opponents: A reference policy's name. It plays every link but link 0, which learns alone.
        baseline: What a reward is compared with: "counterfactual", which the simulator gets by
            replaying the round, or a learned "critic", which is model-free.
        discount: The weight of the next round's return, from 0 (the default) to 0.9999. Above 0,
            the baseline is the critic. Among opponents, the default of "model_free" is 0.9.
        batch_size, epochs: The steps in a minibatch, and how often each step is used.
        first_noise, last_noise: The standard deviation of PPO's actions, at the start and the end.
        also: If unrolled, the names of more scenarios, which take turns with `scenario`.
        spread_db: If unrolled, each batch's gains are all moved by up to this many dB either way,
            and its cross gains again, so that the rule meets more kinds of game.

    Returns:
        A `TrainingRun` with the `policy`, its learning `curve` and all the `settings`.

    Example:
        >>> run = train("nash-weak-v0", network="mlp", steps=64, games=4, max_cycles=4)
        >>> run.policy.training
        'model-free'
    """
    arguments = locals()
    given = {name: arguments[name] for name in SETTINGS if arguments[name] is not None}
    source, folder = get_scenario(scenario), None if out is None else as_path(out, "out")
    if resume and folder is None:
        raise ValueError("resume needs the run's folder: pass out.")
    if on_progress is not None and not callable(on_progress):
        raise ValueError(f"on_progress must be a function, got {on_progress!r:.60}.")
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)  # so that results do not depend on the number of cores
        trainer, curve = None, list[CurvePoint]()
        if not (folder and resume and _holds_run(folder)):
            config = make_config(source, given)  # first, so that bad settings leave no folder
            trainer = TRAINERS[config.algorithm](source, config)
        if folder is not None:
            stack.enter_context(locked_folder(folder))
            if resume and _holds_run(folder):
                trainer, curve = _load_run(folder, source, given)
            _check_no_overwrite(folder, resume)
        assert trainer is not None
        _train_in_stages(trainer, curve, folder, on_progress)
    return TrainingRun(trainer.policy(), curve, asdict(trainer.config))


def _train_in_stages(
    trainer: Trainer, curve: list[CurvePoint], folder: Path | None, on_progress: OnProgress | None
) -> None:
    """Train up to the configured steps."""
    config, size, iterations = trainer.config, trainer.iteration_steps, trainer.iterations
    total, writer = max(iterations * size, trainer.steps), None
    stage_ends = {math.ceil(iterations * stage / STAGES) * size for stage in range(1, STAGES + 1)}

    def report(values: Mapping[str, float]) -> None:
        if writer is not None:
            for name, value in values.items():
                writer.add_scalar(name, value, trainer.steps)
        if on_progress is not None:
            on_progress(trainer.steps, total, curve[-1])

    if not curve:
        _end_stage(trainer, curve, folder)
    with ExitStack() as stack:
        if folder is not None and trainer.steps < total:
            (folder / curves.PICTURE).unlink(missing_ok=True)  # it is about to be out of date
            writer = stack.enter_context(SummaryWriter(str(folder / LOG_FOLDER)))
        report(curves.log_values(curve[-1]))
        while trainer.steps < total:
            report(trainer.iterate())
            if any(curve[-1]["steps"] < end <= trainer.steps for end in stage_ends):
                _end_stage(trainer, curve, folder)
                report(curves.log_values(curve[-1]))
    if folder is not None:
        name = trainer.scenario.name
        title = f"{config.algorithm} on {name:.60}, {config.reward} reward: held-out channels"
        curves.save_table(folder, curve)
        curves.save_picture(folder, curve, title)


def _end_stage(trainer: Trainer, curve: list[CurvePoint], folder: Path | None) -> None:
    """Add the policy's scores to the curve, and save the run."""
    scenario, policy = trainer.scenario, trainer.policy()
    policy.batched = True  # even independent learners can be, as here they play all the links
    carriers = scenario.sample.num_players * trainer.label["carriers"]
    options = {"opponents": trainer.config.opponents, "max_cycles": CURVE_ROUND}
    options["episodes"] = min(math.ceil(CURVE_CARRIERS / carriers), MAX_CURVE_EPISODES)
    with unmetered(), warnings.catch_warnings():  # nothing is learned or chosen from the curve
        warnings.filterwarnings("ignore", ".* so they are not fresh")
        curve.append(curves.curve_point(policy, trainer.steps, scenario, **options))
    if folder is not None:
        save_run(folder, trainer, curve)


def make_config(scenario: Scenario, given: Mapping[str, Any]) -> TrainConfig:
    """The `given` settings, and for the rest the defaults that suit them and the scenario."""
    env, reward = BatchedEnv(scenario), "payoff"
    if env.spec.payoff == "rate":  # with one power to choose, a selfish link just sends at its most
        reward = "rate" if env.action_shape[2] > 1 else "externality"
    settings: dict[str, Any] = {"reward": reward, "observation": env.observation, **given}
    config = TrainConfig(**settings)
    trainer = TRAINERS[one_of("algorithm", config.algorithm, TRAINERS)]
    for name in trainer.unused:
        if getattr(config, name) != getattr(TrainConfig, name):
            raise ValueError(
                f"The {config.algorithm} algorithm has no use for {name}: leave it out."
            )
    fixed = {name: values[0] for name, values in trainer.choices.items() if len(values) == 1}
    return _check_choices(replace(config, **{**fixed, **trainer.defaults(env, config), **given}))


def _check_choices(config: TrainConfig) -> TrainConfig:
    for name, allowed in TRAINERS[one_of("algorithm", config.algorithm, TRAINERS)].choices.items():
        if (value := getattr(config, name)) not in allowed:
            wanted = " or ".join(map(repr, allowed))
            raise ValueError(
                f"The {config.algorithm} algorithm needs {name} {wanted}, got {value!r}."
            )
    return config


def _holds_run(folder: Path) -> bool:
    return os.path.lexists(folder / DOCUMENT)


def _check_no_overwrite(folder: Path, resume: bool) -> None:
    """Refuse a folder in which a run would replace what it did not write."""
    if _holds_run(folder) and not resume:
        raise ValueError(
            f"{folder} holds a run already. Go on with it (--resume), or choose another folder."
        )
    foreign = [folder / name for name in (curves.TABLE, curves.PICTURE)]
    if _holds_run(folder):
        # A version 1 checkpoint without the key "training" comes with an unsigned picture.
        is_signed = "training" in Checkpoint(folder).entry("run")
        foreign = [path for path in foreign if is_signed and not curves.is_curve_file(path)]
    foreign += [] if os.path.isdir(folder / LOG_FOLDER) else [folder / LOG_FOLDER]
    foreign += [path for path, is_own in tensor_files(folder).items() if not is_own]
    for path in filter(os.path.lexists, foreign):
        raise ValueError(f"Training would overwrite {path}. Move it, or choose another folder.")


def save_run(folder: Path, trainer: Trainer, curve: list[CurvePoint]) -> None:
    libraries = {name: version(name) for name in ("stable-baselines3", "torch")}
    run = {
        "scenario": trainer.scenario.name,
        "scenario_keys": trainer.scenario.table,
        "settings": asdict(trainer.config),
        "steps": trainer.steps,
        "versions": {"nashgym": __version__, **libraries},
        "curve": curve,
    }
    save_checkpoint(folder, trainer.policy(), run, trainer.state())
    curves.save_table(folder, curve)


def _load_run(
    folder: Path, scenario: Scenario, given: Mapping[str, Any]
) -> tuple[Trainer, list[CurvePoint]]:
    """The stored trainer and curve, if the run had this scenario and these settings."""
    checkpoint = Checkpoint(folder)
    run, steps = checkpoint.entry("run"), checkpoint.entry("run", "steps", kind=int)
    stored = checkpoint.entry("run", "settings")
    try:
        config = _check_choices(TrainConfig(**stored))
        names = dict.fromkeys([*curves.COLUMNS[:2], *run["curve"][0]])
        curve = [{name: _stored_score(point[name]) for name in names} for point in run["curve"]]
    except (TypeError, ValueError, LookupError, OverflowError) as error:
        raise checkpoint.damaged(f"in its settings or curve, {str(error).rstrip('.')}") from None
    if steps != curve[-1]["steps"] or steps < 0:
        raise checkpoint.damaged(f"its curve does not end at its step, {steps}")
    same_name = scenario.table is not None or run.get("scenario") == scenario.name
    if not same_name or run.get("scenario_keys") != plain(scenario.table):
        raise ValueError(
            f"{folder} was trained on {run.get('scenario')}, which differs from {scenario.name} "
            "as given now. Resume on the same scenario, or train in another folder."
        )
    wanted = replace(config, **given)
    for name, value in asdict(wanted).items():
        if name != "steps" and value != getattr(config, name):
            raise ValueError(
                f"{folder} was trained with {name} {getattr(config, name)!r}, got {value!r}. "
                "A resumed run keeps every setting but steps."
            )
    if "trainer" not in checkpoint.entry("files"):
        raise ValueError(
            f"{folder} holds weights without a trainer's state, as installed baselines and older "
            "runs of model_free do, so it cannot resume. Train afresh in another folder."
        )
    checkpoint.policy()  # refuses damaged weights, which a save would replace
    trainer = TRAINERS[config.algorithm](scenario, wanted, steps)
    state = checkpoint.arrays("trainer")
    try:
        trainer.restore(state)
    except (RuntimeError, ValueError, LookupError, TypeError):
        raise checkpoint.damaged("the trainer's state does not match the settings") from None
    return trainer, curve


def _stored_score(stored: Any) -> float:
    """JSON has null for the infinite relative NashConv of a policy that sends nothing."""
    return math.inf if stored is None or not math.isfinite(stored) else stored
