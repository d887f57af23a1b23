"""`benchmark`: every policy on every scenario of a suite that it fits."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from nashgym import limits
from nashgym.checks import one_of, whole_number
from nashgym.envs.options import checks_keywords
from nashgym.evaluation.entrants import Policies, Source, named_runs
from nashgym.evaluation.evaluate import OnProgress, evaluate
from nashgym.evaluation.ranking import Benchmark
from nashgym.evaluation.scoring import RULES
from nashgym.evaluation.trial import kept_warnings
from nashgym.policies.lookup import make_player
from nashgym.scenarios.suites import SUITES


@checks_keywords
def benchmark(
    policies: Policies = (),
    suite: str = "nash",
    *,
    references: Sequence[str] | None = None,
    episodes: int | None = None,
    max_cycles: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    on_progress: OnProgress | None = None,
) -> Benchmark:
    """Rank policies on a suite of scenarios, beside the reference policies.

    On the "nash" and "classic" suites the blind policy scores 0, and a point means ten times
    closer to equilibrium, on average over rounds 1, 2, 4, 8 and so on. On "sum-rate" the score is
    a percentage of the sum rate of the best of many WMMSE starts. Each scenario gets a fresh copy
    of every policy. One that fails in its first round on a scenario does not fit it, and is ranked
    on the rest and marked as partial.

    Args:
        policies: As for `evaluate`.
        suite: "nash", "classic" or "sum-rate".
        references: The names of the reference policies to show. The default suits the suite.
        episodes: The most episodes of a scenario. Changing it, or `max_cycles` or `seed`, gives
            scores that do not compare with published ones, and a note says so.
        max_cycles: The rounds in an episode. A learner from payoffs alone needs thousands.
        seed: Picks the held-out games. Tune on another seed than the one that you report.
        workers: The number of processes. Results do not depend on it.
        on_progress: Called with the scenarios done and their total.

    Returns:
        A `Benchmark`, in which `result[name]["score"]` has `mean`, `low` and `high`.

    Example:
        >>> result = nashgym.benchmark("optimistic", "classic", episodes=10, references=[])
        >>> result.rank("optimistic")
        1
    """
    rules = RULES[one_of("suite", suite, RULES)]
    standard = {"episodes": rules.episodes, "max_cycles": rules.max_cycles, "seed": 0}
    chosen = {"episodes": episodes, "max_cycles": max_cycles, "seed": seed}
    settings = standard | {key: value for key, value in chosen.items() if value is not None}
    most = whole_number("episodes", settings["episodes"], 1, limits.MAX_EPISODES)
    cycles = whole_number("max_cycles", settings["max_cycles"], 1, limits.MAX_CYCLES)
    whole_number("seed", seed, 0)
    entrants = _entrants(
        policies, rules.references if references is None else references, rules.needs
    )
    misfits = {name: _misfits(name, sources, SUITES[suite]) for name, sources in entrants.items()}

    evaluations = {}
    for done, scenario in enumerate(SUITES[suite], 1):
        fitting = {
            n: [s.take() for s in some]
            for n, some in entrants.items()
            if scenario not in misfits[n]
        }
        evaluations[scenario] = evaluate(
            fitting,
            scenario,
            min(most, rules.fewer_episodes.get(scenario, most)),
            seed,
            baselines=rules.baselines,
            external_regret=False,
            max_cycles=cycles,
            workers=workers,
        )
        if on_progress is not None:
            on_progress(done, len(SUITES[suite]))
    notes = [f"{name}: {note}" for name, result in evaluations.items() for note in result.notes]
    if changed := [f"{key}={value}" for key, value in settings.items() if value != standard[key]]:
        notes.insert(
            0, f"Not the standard run ({', '.join(changed)}): compare only like with like."
        )
    return Benchmark(suite, evaluations, {n: found for n, found in misfits.items() if found}, notes)


def _entrants(
    policies: Policies, references: Sequence[str], needed: Sequence[str]
) -> dict[str, list[Source]]:
    runs = (
        {} if isinstance(policies, list | tuple | dict) and not policies else named_runs(policies)
    )
    for name in (*([references] if isinstance(references, str) else references), *needed):
        if runs.setdefault(name, [name]) != [name]:
            raise ValueError(f"{name!r} is the name of a reference policy; give yours another.")
    if not runs:
        raise ValueError("There is nothing to rank: give a policy, or some references.")
    for some in runs.values():
        for policy in some:
            make_player(policy)  # what is no policy at all is an error, and not a misfit
    return {
        name: [Source(policy, copies_only=True) for policy in some] for name, some in runs.items()
    }


def _misfits(name: str, sources: Sequence[Source], scenarios: Sequence[str]) -> dict[str, str]:
    """Why the policy cannot play one round, by scenario."""
    try_out: Any = partial(evaluate, episodes=1, max_cycles=1, baselines=(), external_regret=False)
    errors: dict[str, Exception] = {}
    for scenario in scenarios if any(source.policy != name for source in sources) else ():
        try:
            with kept_warnings([]):  # the full run gives them again
                try_out({name: [source.take() for source in sources]}, scenario, workers=1)
        except Exception as error:  # a network of the wrong size may raise anything
            errors[scenario] = error
    reasons = {scenario: f"{type(error).__name__}: {error}" for scenario, error in errors.items()}
    if len(errors) == len(scenarios):
        first = scenarios[0]
        message = f"The policy {name!r} fits no scenario of the suite. On {first}: {reasons[first]}"
        raise ValueError(message) from errors[first]
    return reasons
