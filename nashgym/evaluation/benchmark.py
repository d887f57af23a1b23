"""`benchmark`: every policy on every task of a suite that it can play."""

from collections.abc import Mapping, Sequence
from typing import Any

from nashgym import limits
from nashgym.checks import one_of, whole_number
from nashgym.envs.options import checks_keywords
from nashgym.evaluation.evaluate import OnProgress, evaluate
from nashgym.evaluation.job import kept_warnings
from nashgym.evaluation.ranking import Benchmark
from nashgym.evaluation.result import Evaluation
from nashgym.evaluation.suites import CUSTOM, SUITES, Suite, SuiteLike, Task, find_suite
from nashgym.policies.factory import Policies, PolicyFactory, by_name, check_policy, training_seeds
from nashgym.scenarios.registry import scenario_names

Entry = dict[str, list[PolicyFactory]]  # by task, a policy for each training seed

_ONE_ROW_HINT = (
    " Each link plays its own copy, which gets only its own rows. A policy that needs every "
    "link's rows must set centralised = True."
)


@checks_keywords
def benchmark(
    policies: Policies = (),
    suite: SuiteLike = "nash",
    *,
    score: str | None = None,
    opponents: Any = None,
    references: Sequence[str] | None = None,
    episodes: int | None = None,
    max_cycles: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    on_progress: OnProgress | None = None,
) -> Benchmark:
    """Rank policies on a suite of scenarios, beside the reference policies.

    On "nash-v1" and "classic-v1" the blind policy scores 0, and a point means ten times closer to
    equilibrium over the rounds of an episode. Each link plays its own copy of a policy, and one
    that needs more than a link knows is ranked apart as centralised. A policy that fails in its
    first round on a scenario does not fit it, and is ranked on the rest and marked as partial.

    Args:
        policies: As for `evaluate`. In the dict, an entry may also be a dict that gives a policy,
            or a list of training seeds, for each scenario's name.
        suite: A suite's name, or a list of any scenarios. The default, "nash", is kept for older
            programs; report "nash-v1".
        score: For a list of scenarios, the suite whose score it gets. The default is "nash-v1".
        opponents: For a list of scenarios, the policy of every link but link 0.
        references: The names of the reference policies to show. The default suits the suite.
        episodes: The most episodes of a scenario. Changing it, or `max_cycles` or `seed`, gives
            scores that do not compare with published ones, and a note says so. For a list of
            scenarios it is the number of episodes.
        max_cycles: The rounds in an episode. A learner from payoffs alone needs thousands.
        seed: Picks the held-out games. Tune on another seed than the one that you report.
        workers: The number of processes. Results do not depend on it.
        on_progress: Called with the scenarios done and their total.

    Returns:
        A `Benchmark`, in which `result[name]["score"]` has `mean`, `low` and `high`.

    Example:
        >>> result = nashgym.benchmark("optimistic", "classic-v1", episodes=16, references=[])
        >>> result.rank("optimistic")
        1
    """
    suite_name, standard = find_suite(suite, score, opponents)
    chosen, notes = adjusted(suite_name, standard, episodes, max_cycles, seed)
    tasks = [task.name for task in chosen.tasks]
    is_empty = isinstance(policies, list | tuple | dict) and not policies
    given = {} if is_empty else dict(by_name(policies))
    optional = [name for name in chosen.references if references is None and name not in given]
    for name in checked_references(references, chosen):
        if given.setdefault(name, name) not in (name, [name]):
            raise ValueError(f"{name!r} is the name of a reference policy; give yours another.")
    if not given:
        raise ValueError("There is nothing to rank: give a policy, or some references.")
    entries = {name: _entry(name, entry, chosen.tasks) for name, entry in given.items()}
    misfits = {name: _misfits(name, entry, chosen) for name, entry in entries.items()}
    for name in [name for name, reasons in misfits.items() if len(reasons) == len(tasks)]:
        if name not in optional:
            first = f"On {tasks[0]}: {misfits[name][tasks[0]]}"
            raise ValueError(f"The policy {name!r} fits no scenario of the suite. {first}")
        del entries[name], misfits[name]

    evaluations = {}
    for done, task in enumerate(chosen.tasks, 1):
        fitting = {
            name: [factory.make() for factory in entry[task.name]]
            for name, entry in entries.items()
            if task.name not in misfits[name]
        }
        evaluations[task.name] = result = play_task(fitting, task, chosen, seed, workers)
        notes += [f"{task.name}: {note}" for note in result.run_notes]
        if on_progress is not None:
            on_progress(done, len(tasks))
    misfits = {name: reasons for name, reasons in misfits.items() if reasons}
    return Benchmark(suite_name, evaluations, misfits, notes, chosen.scored_as)


def checked_references(references: Sequence[str] | None, suite: Suite) -> list[str]:
    """Those that were asked for, or else the suite's, and those that its score needs."""
    asked = [references] if isinstance(references, str) else references
    return list(dict.fromkeys([*(suite.references if asked is None else asked), *suite.required]))


def adjusted(
    name: str, suite: Suite, episodes: int | None, max_cycles: int | None, seed: int
) -> tuple[Suite, list[str]]:
    """The suite with a user's episodes and rounds, and a note if that is not its standard run."""
    tasks, changes = list(suite.tasks), []
    if episodes is not None:
        count = whole_number("episodes", episodes, 1, limits.MAX_EPISODES)
        usual = max(task.episodes for task in tasks)
        for n, task in enumerate(tasks):
            is_capped = name != CUSTOM and task.episodes < usual
            tasks[n] = task._replace(episodes=min(count, task.episodes) if is_capped else count)
        if tasks != list(suite.tasks):
            changes.append(f"episodes={count}")
    if max_cycles is not None:
        rounds = whole_number("max_cycles", max_cycles, 1, limits.MAX_CYCLES)
        if any(task.rounds != rounds for task in tasks):
            changes.append(f"max_cycles={rounds}")
        tasks = [task._replace(rounds=rounds) for task in tasks]
    if whole_number("seed", seed, 0):
        changes.append(f"seed={seed}")
    note = f"Not the standard run ({', '.join(changes)}): compare only like with like."
    return suite._replace(tasks=tuple(tasks)), [note] if changes else []


def play_task(
    policies: Mapping[str, Any], task: Task, suite: Suite, seed: int, workers: int | None = 1
) -> Evaluation:
    options: dict[str, Any] = {"baselines": (), "external_regret": False, **task.options}
    options |= {"local": suite.local, "max_cycles": task.rounds, "workers": workers}
    return evaluate(policies, task.scenario, task.episodes, seed, **options)


def _entry(name: str, given: Any, tasks: Sequence[Task]) -> Entry:
    """`given` is a policy, a dict of policies by task, or a list of either with one a seed."""
    entry: Entry = {task.name: [] for task in tasks}
    # A key is a task's name, or the name of a scenario on which several tasks are played.
    keys = {task.name: [task.name] for task in tasks}
    for task in tasks:
        if isinstance(task.scenario, str) and task.scenario != task.name:
            keys.setdefault(task.scenario, []).append(task.name)
    # What was trained on another suite has policies for scenarios that this one lacks.
    others = {*scenario_names(), *(task.name for one in SUITES.values() for task in one.tasks)}
    others -= keys.keys()
    parts = given if isinstance(given, list | tuple) and given else [given]
    for part in parts:
        by_task = part.items() if isinstance(part, Mapping) else [(None, part)]
        for key, policies in by_task:
            if key in others:
                continue
            own = entry if key is None else keys[one_of(f"scenario of {name!r}:", key, keys)]
            for policy in training_seeds(policies):
                check_policy(policy)  # what is no policy at all is an error, and not a misfit
                factory = PolicyFactory(policy, copies_only=True)
                for task_name in own:
                    entry[task_name].append(factory)
    return entry


def _misfits(name: str, entry: Entry, suite: Suite) -> dict[str, str]:
    reasons = {task.name: misfit(name, entry[task.name], task, suite) for task in suite.tasks}
    return {task: reason for task, reason in reasons.items() if reason}


def misfit(name: str, seeds: list[PolicyFactory], task: Task, suite: Suite) -> str | None:
    """Why the policies cannot play one round of the task, if so."""
    if not seeds:
        return "No policy was given for it."
    probe = task._replace(episodes=1, rounds=1, options={**task.options, "baselines": ()})
    error = _error_in_play(name, seeds, probe, suite)
    if (
        error
        and suite.local
        and not _error_in_play(name, seeds, probe, suite._replace(local=False))
    ):
        return error + _ONE_ROW_HINT
    return error


def _error_in_play(name: str, seeds: list[PolicyFactory], task: Task, suite: Suite) -> str | None:
    try:
        with kept_warnings([]):  # the full run gives them again
            play_task({name: [factory.make() for factory in seeds]}, task, suite, 0)
    except Exception as error:  # a network of the wrong size may raise anything
        return f"{type(error).__name__}: {error}"
    return None
