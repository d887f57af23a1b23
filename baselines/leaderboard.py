"""Write sections of leaderboard.md: python baselines/leaderboard.py [SECTION ...]

A section may also write a table of details to baselines/results, which --show prints. The
learners' rows are those that learners.py has stored. A section that plays `model_free` first trains
it, unless runs/ has it.
"""

import argparse
import csv
import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import foresight_rule
import learners
import pictures
import power_control
import selection_learner
import selection_rules
import shared_limit

import nashgym
from nashgym.evaluation import export
from nashgym.evaluation.export import score_cell
from nashgym.evaluation.suites import SUITES
from nashgym.learning import list_baselines, load_policy
from nashgym.spelling import counted
from nashgym.storage import write_atomically

HERE = Path(__file__).parent
PAGE, RESULTS = HERE / "leaderboard.md", HERE / "results"
RULE, CLAIMER = "baseline:siso", "claim and hold"
SELECTION_SEEDS = 2
DETAILS_HEAD = ["scenario", "policy", "score"]
TABLE = re.compile(r"(<!-- (?P<name>[\w-]+) -->\n).*?(<!-- end -->)", re.S)


def seeds_of(name: str) -> list[Any]:
    return [load_policy(f"{name}/seed-{n}") for n in range(list_baselines()[name]["seeds"])]


def first_try_ppo(suite: str) -> dict[str, list[Any]]:
    names = nashgym.list_scenarios(suite)
    return {name: seeds_of(f"baseline:{name.removesuffix('-v0')}-mlp") for name in names}


def save_details(name: str, rows: list[list[str]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    write_atomically(RESULTS / f"{name}.csv", text.getvalue())


def details(name: str) -> list[list[str]]:
    return list(csv.reader(io.StringIO((RESULTS / f"{name}.csv").read_text("utf-8"))))


def markdown(rows: list[list[str]]) -> str:
    head, *body = rows
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *body])


def task_rows(suite: str, result: Any) -> list[list[str]]:
    tasks = [task.name for task in SUITES[suite].tasks]
    return [[task, n, score_cell(own[task])] for task in tasks for n, own in result.items()]


def paired(result: Any, *pairs: tuple[str, str]) -> str:
    leads = [f"`{a}` less `{b}` is {score_cell(result.compare(a, b))}" for a, b in pairs]
    return f"\nOn paired episodes, {'; '.join(leads)}.\n" if leads else ""


def ranked(suite: str, entries: dict[str, Any], *pairs: tuple[str, str]) -> str:
    """The entries and the suite's references, best first, and the differences of some pairs."""
    result = nashgym.benchmark(entries, suite, workers=1)
    if result.misfits:
        raise SystemExit(f"Some entries do not fit: {result.misfits}")
    save_details(suite, [DETAILS_HEAD, *task_rows(suite, result)])
    rows = [["policy", "score", "unsettled"]]
    for name, own in result.items():
        label = export.labelled(name, result.access(name))
        rows.append([label, score_cell(own["score"]), f"{result.unsettled(name):.0%}"])
    if not SUITES[suite].seeks_equilibrium:
        rows = [row[:-1] for row in rows]
    return markdown(rows) + paired(result, *pairs)


def nash() -> str:
    entries = {RULE: seeds_of(RULE), "first-try PPO": first_try_ppo("nash-v1")}
    return ranked("nash-v1", entries, (RULE, "smoothed"))


def classic() -> str:
    return ranked("classic-v1", {"first-try PPO": first_try_ppo("classic-v1")})


def training_result(suite: str = "training-v1") -> Any:
    files = sorted(RESULTS.glob(f"{suite}/*.json"))
    return nashgym.TrainingBenchmark.join(map(nashgym.TrainingBenchmark.load, files))


def learner_rows(result: Any, *others: list[str]) -> list[list[str]]:
    """The stored runs' rows, with any other names and scores in their places."""
    entries = {entry.name: entry for entry in learners.ENTRIES.values()}
    rows = [[*row, "-", "-", "-", "-"] for row in others]
    for name, own in result.items():
        seeds = len({run.seed for run in result.runs if run.name == name})
        entry = entries.get(name)
        facts = [str(seeds), entry.interface, entry.critic, entry.trials] if entry else ["-"] * 4
        rows.append([name, score_cell(own["score"]), *facts])
    rows.sort(key=lambda row: -float(row[1].split()[0]))
    return [["policy", "score", "seeds", "observation, action", "critic", "trials"], *rows]


def training_table() -> str:
    result = training_result()
    rivals = ("smoothed", "pda", learners.ENTRIES["untrained"].name)
    start = result.curve("model_free").mean[0]
    return (
        markdown(learner_rows(result))
        + paired(result, *(("model_free", rival) for rival in rivals))
        + f"From its random first weights, `model_free` scores {start:.2f}.\n"
    )


def training() -> str:
    result = training_result()
    save_details("training-v1", [DETAILS_HEAD, *task_rows("training-v1", result)])
    result.save(pictures.FOLDER / "training.png")
    pictures.learning(result)
    return training_table()


def foresight_planner() -> str:
    planner = {"planner": nashgym.Planner(effort=0.5)}
    result = nashgym.benchmark(planner, "foresight-v1", references=[], workers=1)
    rows = [row for row in task_rows("foresight-v1", result) if row[1] == "planner"]
    whole = ["all", "planner", score_cell(result["planner"]["score"])]
    save_details("foresight-planner", [DETAILS_HEAD, whole, *rows])
    return ""


def foresight() -> str:
    result, learned = (
        training_result("foresight-v1"),
        learners.policies("model_free", "foresight-v1"),
    )
    entries = {CLAIMER: foresight_rule.tuned(), "model_free": learned}
    played = nashgym.benchmark(entries, "foresight-v1", references=[], workers=1)
    _, (_, _, planned), *by_task = details("foresight-planner")
    by_task += [row for row in task_rows("foresight-v1", played) if row[1] == CLAIMER]
    by_task = sorted([*task_rows("foresight-v1", result), *by_task], key=lambda row: row[0])
    save_details("foresight-v1", [DETAILS_HEAD, *by_task])
    pictures.foresight(learned["strong"][0])
    others = ["planner (centralised)", planned], [CLAIMER, score_cell(played[CLAIMER]["score"])]
    rivals = ("smoothed", learners.ENTRIES["no_discount"].name)
    return (
        markdown(learner_rows(result, *others))
        + paired(result, *(("model_free", rival) for rival in rivals))
        + f"Less `{CLAIMER}`, it is {score_cell(played.compare('model_free', CLAIMER))}.\n"
    )


def exploitability() -> str:
    learned = learners.policies("model_free", "training-v1")
    options: dict[str, Any] = {"max_cycles": 32, "local": True, "baselines": (), "workers": 1}
    rows = [["policy"], ["smoothed"], ["pda"], [RULE], ["model_free"]]
    for scenario in ("nash-strong-v0", "nash-uplink-v0"):
        policies = {name: name for name, *_ in rows[1:]} | {"model_free": learned[scenario][0]}
        result = nashgym.evaluate(policies, scenario, 24, exploitability=True, **options)
        rows[0].append(scenario)
        for row in rows[1:]:
            row.append(export.cell("exploitability", result[row[0]]["exploitability"]))
    return markdown(rows)


def cross_play() -> str:
    learned = learners.policies("model_free", "training-v1")
    entries = {RULE: seeds_of(RULE), "model_free": learned}
    return ranked("cross-play-v1", entries, *((name, "smoothed") for name in entries))


def selection() -> str:
    learner = {"priced PPO": selection_learner.priced_ppo}
    runs = nashgym.benchmark_training(
        learner, "selection-v1", seeds=SELECTION_SEEDS, workers=1, references=[]
    )
    learned = runs.policies("priced PPO")
    entries = {"priced PPO": learned, "priced damping": selection_rules.PricedDamping()}
    shown = {"priced PPO": learned[pictures.SELECTION], "ptra": "ptra", "damped": "damped"}
    pictures.selecting(entries | shown)
    table = ranked("selection-v1", entries, *((name, "ptra") for name in entries))
    return f"{table}Priced PPO has {counted(SELECTION_SEEDS, 'training seed')}.\n"


def sum_rate() -> str:
    names = ("baseline:gaussian-ic", "baseline:d2d", "baseline:cellular-local")
    save_details("power-control", power_control.details())
    return ranked("sum-rate", {name: seeds_of(name) for name in names})


# By scenario: the episodes, and the installed learners beside first-try PPO.
EQUILIBRIA = {
    "siso-small-v0": (500, "siso", "siso-small", "siso-small-independent", "siso-small-sac"),
    "siso-strong-v0": (500, "siso", "siso-small"),
    "siso-fading-v0": (200, "siso", "siso-small"),
    "cognitive-v0": (200, "siso", "cognitive"),
    "shared-receiver-v0": (200, "siso", "siso-small"),
    "mimo-small-v0": (200, "siso", "mimo-small"),
    "mimo-cognitive-v0": (50, "siso", "mimo-cognitive"),
    "paper-siso-low-v0": (8, "siso", "paper-siso"),
    "paper-siso-high-v0": (8, "siso", "paper-siso"),
    "paper-mimo-v0": (2, "siso"),
    "energy-efficiency-v0": (200, "energy-efficiency"),
}
COOPERATION = {
    "siso-strong-v0": (500, "siso-strong"),
    "gaussian-ic-v0": (200, "gaussian-ic-ppo", "cellular"),
    "cellular-v0": (200, "cellular"),
    "d2d-v0": (50, "cellular"),
}


def scenario_rows(scenario: str, cooperates: bool) -> list[list[str]]:
    """The sum rate, and its share of WMMSE's at round 64 or else relative NashConv at round 16."""
    episodes, *installed = (COOPERATION if cooperates else EQUILIBRIA)[scenario]
    names = [f"baseline:{name}" for name in (*installed, f"{scenario.removesuffix('-v0')}-mlp")]
    references = ("wmmse", "pricing", "blind") if cooperates else ("damped", "blind")
    policies = {name: seeds_of(name) for name in names} | {name: name for name in references}
    options: dict[str, Any] = (
        {"baselines": ["wmmse"]} if cooperates else {"baselines": (), "max_cycles": 16}
    )
    with warnings.catch_warnings(action="ignore", category=nashgym.ConvergenceWarning):
        result = nashgym.evaluate(
            policies, scenario, episodes, external_regret=False, workers=1, **options
        )
    metrics = ("sum_rate", "vs_wmmse" if cooperates else "relative_nash_conv")
    return [[scenario, str(episodes), *row] for row in export.metric_table(result, metrics)[1:]]


def older_scenarios() -> str:
    head = ["scenario", "episodes", "policy", "sum rate (bit)"]
    for name, scenarios, last in (
        ("equilibria", EQUILIBRIA, "relative NashConv at round 16"),
        ("cooperation", COOPERATION, "of WMMSE at round 64"),
    ):
        rows = [row for one in scenarios for row in scenario_rows(one, name == "cooperation")]
        save_details(name, [[*head, last], *rows])
    return ""


SECTIONS: dict[str, Callable[[], str]] = {
    "nash-v1": nash,
    "training-v1": training,
    "foresight-planner": foresight_planner,
    "foresight-v1": foresight,
    "exploitability": exploitability,
    "selection-v1": selection,
    "cross-play-v1": cross_play,
    "classic-v1": classic,
    "sum-rate": sum_rate,
    "shared-limits": shared_limit.board,
    "fairness": power_control.fairness,
    "older-scenarios": older_scenarios,
}


def write_section(name: str, page: Path = PAGE) -> None:
    """Replace what stands between the page's comments `name` and `end`."""
    text = SECTIONS[name]()

    def replaced(found: re.Match[str]) -> str:
        return f"{found[1]}\n{text}\n{found[3]}" if found["name"] == name else found[0]

    write_atomically(page, TABLE.sub(replaced, page.read_text("utf-8")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=f"Of {', '.join(SECTIONS)}.")
    parser.add_argument("--show", choices=sorted(path.stem for path in RESULTS.glob("*.csv")))
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in SECTIONS]:
        parser.error(f"Unknown section {unknown[0]!r}. Choose from: {', '.join(SECTIONS)}.")
    if arguments.show:
        print(export.as_text([details(arguments.show)], []))
    for name in arguments.names or (() if arguments.show else SECTIONS):
        write_section(name)
        print(f"Wrote {name}.", flush=True)
