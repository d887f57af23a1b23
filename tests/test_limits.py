"""Absurd counts are refused by name, and the manual states every limit."""

import re
from pathlib import Path

import pytest

import nashgym
from nashgym import limits

HUGE = 10**15
PAGE = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["episodes", "max_cycles", "measurement_delay", "workers"])
@pytest.mark.parametrize("function", [nashgym.evaluate, nashgym.sweep])
def test_a_huge_count_is_refused(function, name):
    with pytest.raises(ValueError, match=f"{name} must be at most the limit"):
        function("uniform", **{name: HUGE})


# Words that only the row of each limit has.
ROWS = {
    "LINKS": "Links in",
    "CARRIERS": "Carriers",
    "ANTENNAS": "Antennas",
    "GAME_ENTRIES": "Numbers in one game",
    "ENTRIES": "Numbers in a data set",
    "FILE_BYTES": "A binary",
    "TEXT_BYTES": "A text channel file",
    "LINE_CHARACTERS": "Characters",
    "VARIABLES": "Variables in a channel file",
    "CELLS": "cell and struct",
    "EPISODES": "`episodes`",
    "CYCLES": "`max_cycles`",
    "GAMES": "Games in a batch",
    "BATCH_ENTRIES": "Numbers in a batch",
    "DELAY": "`measurement_delay`",
    "WORKERS": "`workers`",
    "HISTORY_BYTES": "external regret",
    "SEEDS": "Seeds of",
    "SWEEP_POINTS": "Evaluations in a sweep",
    "ITERATIONS": "`max_iterations`",
    "STARTS": "`starts`",
    "DIMENSION": "Variables of one player",
    "TRAINING_STEPS": "`steps`",
    "EPOCHS": "`epochs`",
    "BATCH_SIZE": "`batch_size`",
    "WIDTH": "`width`",
    "DEPTH": "`depth`",
    "TRAINING_SCENARIOS": "`also`",
    "WEIGHTS": "Weights in",
    "ROLLOUT_ENTRIES": "Observed numbers",
    "DOCUMENT_BYTES": "A JSON file",
    "TABLE_BYTES": "`results.csv`",
    "TENSOR_BYTES": "a checkpoint's weights",
    "NESTING": "nesting",
}


@pytest.mark.parametrize("name", [name for name in vars(limits) if name.startswith("MAX_")])
def test_the_manual_states_a_limit_in_its_own_row(name):
    value, words = getattr(limits, name), ROWS[name.removeprefix("MAX_")]
    rows = re.findall(r"^\| (.*) \| (.*) \|$", PAGE, re.M)
    (stated,) = (limit for what, limit in rows if words in what)
    sizes = [f"{value / 2**20:g} MiB", f"{value / 2**30:g} GiB"]
    assert stated in (sizes if name.endswith("_BYTES") else [f"{value:,}"])


def test_limits_leave_room_for_many_links_or_many_carriers():
    limits.check_size(1000, 1)
    limits.check_size(25, 4096)
    for sizes in [(1000, 4096), (10**5, 1), (1, 10**6), (1, 1, 10**4), (1, 4096, 1, 1024)]:
        with pytest.raises(ValueError, match="above the limit"):
            limits.check_size(*sizes)
