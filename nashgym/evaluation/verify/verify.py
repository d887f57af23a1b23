"""`verify`: whether a saved benchmark is sound, and a fresh run gives what it reports."""

from collections.abc import Mapping, Sequence
from typing import Any

from nashgym.checks import one_of
from nashgym.evaluation.benchmark import benchmark
from nashgym.evaluation.export import reporting_damage
from nashgym.evaluation.ranking import Benchmark
from nashgym.evaluation.training.benchmark import (
    STANDARD_SEEDS,
    benchmark_training,
)
from nashgym.evaluation.training.result import TrainingBenchmark
from nashgym.evaluation.training.task import standard_suite
from nashgym.evaluation.verify.findings import Finding, Result, finding
from nashgym.evaluation.verify.fresh import check_entry, check_references
from nashgym.evaluation.verify.stored import (
    check_list,
    check_seeds,
    check_standard,
    options_of_list,
    table_faults,
    tasks_of,
)
from nashgym.policies.reference import REFERENCE
from nashgym.scenarios.registry import ScenarioLike


def verify(
    result: Result,
    stored: Mapping[str, Any],
    entries: Mapping[str, Any],
    seed: int,
    scenarios: Sequence[ScenarioLike] = (),
    opponents: Any = None,
    **options: Any,
) -> list[Finding]:
    """Check a file's document, and if it is sound, run its `entries` again on `seed`.

    With `scenarios`, the file must be a run on those, of any length, and not that of a suite.
    """
    for name in entries:
        one_of("entry of the file", name, result)
    if scenarios:
        options |= options_of_list(result, scenarios, opponents)
        findings = list(check_list(result, options, seed))
    else:
        options["suite"] = standard_suite(tasks_of(result))
        findings = list(check_standard(result, options["suite"]))
    with reporting_damage("The file"):
        faults = table_faults(result, stored)
    findings.append(finding("Its tables follow from its episodes", faults))
    if isinstance(result, TrainingBenchmark):
        findings += [check_seeds(result, name) for name in entries]
    if not all(one.passed for one in findings):
        return findings

    references = [n for n in result if n in REFERENCE and n not in entries]
    fresh: Result
    if isinstance(result, Benchmark):
        fresh = benchmark(entries, references=references, seed=seed, **options)
    else:
        references = [name for name in references if result._is_reference(name)]
        count = max(STANDARD_SEEDS, *(len(result._seeds(name)) for name in entries))
        options |= {"steps": result.setup["steps"], "seeds": range(seed, seed + count)}
        fresh = benchmark_training(entries, references=references, seed=seed, **options)
    for name in entries:
        findings += check_entry(result, fresh, name, seed)
    return [*findings, check_references(result, fresh, references)]
