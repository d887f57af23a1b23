"""Training results and folders of version 1, which record no score, opponents or program."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from nashgym.evaluation.fingerprint import fingerprint, is_library
from nashgym.evaluation.suites import SUITES
from nashgym.evaluation.training.task import Learner
from nashgym.policies.copies import owner_of

_TASK = "scenario or number of episodes"


def upgraded_task(name: str, described: Mapping[str, Any]) -> dict[str, Any]:
    """Only these two suites had another score than nash-v1, and their tasks tell them apart."""
    for suite in ("cross-play-v1", "selection-v1"):
        for task in SUITES[suite].tasks:
            if (task.name, task.rounds) == (name, described["rounds"]):
                return {**described, "score": suite, "opponents": task.options.get("opponents")}
    return {**described, "score": "nash-v1", "opponents": None}


def upgraded_run_file(document: Mapping[str, Any]) -> dict[str, Any]:
    origin = document["origin"]
    task = upgraded_task(document["run"]["task"], origin[_TASK])
    return {**document, "steps": origin["budget"], "seed": origin["evaluation seed"], "task": task}


def doubt_about(name: str, document: Mapping[str, Any], learner: Learner) -> str:
    """Like `program.doubt_about`. The file has the learner's own code, and all else as one."""
    note = f"Some runs of {name} are from a release whose training seeds could share their games"
    if document["data"] == fingerprint(learner).text:
        return f"{note}."
    owner = owner_of(learner)
    code = getattr(owner, "__code__", None)
    arguments = (learner.args, learner.keywords) if isinstance(learner, partial) else ()
    is_library_default = code is not None and is_library(code.co_filename) and not arguments
    own = fingerprint((code or type(owner), arguments)).text
    if own != document["origin"]["learner's code"] and not is_library_default:
        raise ValueError("another learner's code or arguments")
    return f"{note}, and code or data that it uses has changed since."
