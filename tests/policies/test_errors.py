"""An exception in play keeps its type, and names the entry that raised it."""

import numpy as np
import pytest

import nashgym
from nashgym.cli import main

WEAK = "nash-weak-v0"
QUICK = {"episodes": 2, "max_cycles": 4, "baselines": ()}


class OwnError(Exception):
    pass


class Fails:
    """In the given hook, and there only in the third round if it has rounds."""

    def __init__(self, hook="act", batched=False):
        self.hook, self.batched = hook, batched

    def enter(self, hook):
        if hook == self.hook and (hook in ("setup", "reset") or self.round == 3):
            raise OwnError(hook)

    def setup(self, spec):
        self.enter("setup")

    def reset(self):
        self.round = 0
        self.enter("reset")

    def __call__(self, rows):
        self.round += 1
        self.enter("act")
        return np.full((len(rows), 8), np.nan if (self.hook, self.round) == ("nan", 3) else 0.0)

    def observe(self, rewards):
        self.enter("observe")


ROUTES = {
    "evaluate": lambda policies: nashgym.evaluate(policies, WEAK, workers=1, **QUICK),
    "sweep": lambda policies: nashgym.sweep(policies, WEAK, {"links": [2]}, workers=1, **QUICK),
    "benchmark": lambda policies: nashgym.benchmark(
        policies, [WEAK], references=[], episodes=2, workers=1
    ),
}


def notes_of(error):
    return " ".join(getattr(error, "__notes__", ()))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("hook", "kind"), [("act", OwnError), ("observe", OwnError), ("nan", ValueError)]
)
@pytest.mark.parametrize("route", ROUTES)
def test_a_late_error_names_its_entry_alone(route, hook, kind, batched):
    with pytest.raises(kind) as caught:
        ROUTES[route]({"fine": "damped", "culprit": Fails(hook, batched), "other": Fails("")})
    assert notes_of(caught.value).count("'culprit'") == 1
    assert "'fine'" not in notes_of(caught.value)
    assert "'other'" not in notes_of(caught.value)


@pytest.mark.parametrize("policy", [Fails("setup"), Fails("reset"), 3])
@pytest.mark.parametrize("route", ["evaluate", "sweep"])
def test_so_does_an_error_before_play(route, policy):
    with pytest.raises((OwnError, ValueError)) as caught:
        ROUTES[route]({"fine": "damped", "culprit": policy})
    assert "'culprit'" in notes_of(caught.value)


def test_the_name_comes_back_from_a_worker():
    with pytest.raises(ValueError, match="'culprit'"):
        nashgym.evaluate(
            {"culprit": Fails("nan", True)}, WEAK, workers=2, **QUICK | {"episodes": 101}
        )


def test_the_command_line_prints_the_name(capsys):
    with pytest.raises(SystemExit):
        main(["evaluate", WEAK, "--policy", f"culprit={__name__}:Fails", "--baselines", "none"])
    assert "'culprit'" in capsys.readouterr().err
