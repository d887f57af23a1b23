"""Write leaderboard.md from the stored weights: python baselines/leaderboard.py"""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import nashgym
from nashgym.learning import load_policy
from nashgym.policies.trained.checkpoint import Checkpoint
from nashgym.storage import write_atomically

HERE = Path(__file__).parent
REFERENCES = (
    "equilibrium",
    "best-response",
    "pda",
    "ptra",
    "pricing",
    "wmmse",
    "uniform",
    "random",
)
METRICS = ("sum_rate", "relative_nash_conv", "vs_equilibrium", "vs_wmmse")
INTRODUCTION = """# Leaderboard

Written by `python baselines/leaderboard.py` from the weights in [weights/](weights), which
`python baselines/retrain.py` trains from [recipes.toml](recipes.toml).

Each figure is for the last of 64 rounds on held-out channels (evaluation seed 0), with a 95%
bootstrap interval over episodes and training seeds. The larger scenarios have fewer episodes, so
their intervals are rough. A learner "from" another scenario runs its weights unchanged.

Reference policies play one round a step, all links at once. The columns that compare with the
equilibrium and WMMSE use those solved in full on the last round's channel, so the `wmmse` row can
fall short of 100%. Learners with the rate reward aim at NashConv 0; those with the externality
reward aim at the sum rate. See also [where the learners fall short](../docs/training.md#limits).
"""


class Board(NamedTuple):
    scenario: str
    episodes: int
    recipes: tuple[str, ...]
    overrides: dict[str, Any] | None = None


BOARDS = (
    Board(
        "siso-small-v0",
        1000,
        ("siso-small", "siso-small-independent", "siso-small-mlp", "siso-small-sac"),
    ),
    Board("siso-small-v0", 10, ("siso-small",), {"links": 25, "carriers": 128, "budget": 128}),
    Board("siso-strong-v0", 1000, ("siso-strong", "siso-small")),
    Board("siso-fading-v0", 200, ("siso-small",)),
    Board("cognitive-v0", 200, ("cognitive",)),
    Board("shared-receiver-v0", 200, ("siso-small",)),
    Board("mimo-small-v0", 200, ("mimo-small",)),
    Board("mimo-cognitive-v0", 20, ("mimo-cognitive",)),
    Board("gaussian-ic-v0", 200, ("gaussian-ic", "cellular")),
    Board("cellular-v0", 200, ("cellular",)),
    Board("d2d-v0", 50, ("cellular",)),
    Board("paper-siso-low-v0", 4, ("paper-siso",)),
    Board("paper-siso-high-v0", 4, ("paper-siso",)),
    Board("paper-mimo-v0", 2, ()),
)


def learned(recipe: str, scenario: str) -> tuple[str, list[Any]]:
    """A recipe's label on this scenario's board, and its policy for each training seed."""
    folders = sorted((HERE / "weights" / recipe).glob("seed-*"))
    run = Checkpoint(folders[0]).entry("run")
    settings = run["settings"]
    words = [settings["algorithm"].upper(), f"{settings['reward']} reward"]
    words += ["independent"] if settings["learners"] == "independent" else []
    words += ["MLP"] if settings["network"] == "mlp" else []
    words += [f"from {run['scenario']}"] if run["scenario"] != scenario else []
    words += [f"{len(folders)} seed{'s' if len(folders) > 1 else ''}"]
    return ", ".join(words), [load_policy(folder) for folder in folders]


def section(board: Board) -> str:
    scenario = nashgym.get_scenario(board.scenario, **board.overrides or {})
    policies = dict(learned(recipe, scenario.name) for recipe in board.recipes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nashgym.ConvergenceWarning)  # the table notes them
        result = nashgym.evaluate(
            policies | {name: name for name in REFERENCES},
            scenario,
            board.episodes,
            baselines=("equilibrium", "wmmse"),
        )
    print(scenario.name, flush=True)
    # Where nobody seeks the sum rate the gap is slight, and shares of it say little.
    cooperative = any("externality" in label for label in policies)
    table = result.to_markdown([*METRICS, "gap_closed"] if cooperative else METRICS).strip()
    return f"## {scenario.name}\n\n{board.episodes:,} episodes.\n\n{table}\n"


if __name__ == "__main__":
    write_atomically(HERE / "leaderboard.md", "\n".join([INTRODUCTION, *map(section, BOARDS)]))
