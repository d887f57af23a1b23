"""This code against earlier releases and its own portable path, in processes that take turns."""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

import numpy as np
from timing import Row, duration, speed_up
from workloads import WORKLOADS

HERE = Path(__file__).resolve().parent
ROOT, COMMIT, LAST_RELEASE = HERE.parents[1], "29a9d3b", "b9ec775"

# A scenario, its reward, the turns, the episodes in each, and the speed-up to keep.
# A turn of a few milliseconds would mostly time the waking of its process.
WORK = (
    ("siso-small-v0", "rate", 21, 20, 1.4),
    ("siso-fading-v0", "rate", 11, 3, 2.5),
    ("cognitive-v0", "regret", 9, 1, 2),
    ("mimo-cognitive-v0", "regret", 3, 1, 5),
    ("cellular-v0", "rate", 5, 1, 3),
    ("d2d-v0", "rate", 5, 1, 4),
)


def released_code(commit: str = COMMIT) -> Path:
    """Kept beside the interpreter, so that its kernels compile only once."""
    folder = Path(sys.prefix, f"nashgym-{commit}")
    if not folder.exists():
        command = ["git", "archive", commit, "nashgym"]
        archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


@contextmanager
def stepper(code: Path, script: str = "stepping.py", **variables: str) -> Iterator:
    """A function that has the script time that code, with these options."""
    environment = {**os.environ, "PYTHONPATH": str(code), **variables}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, HERE / script], env=environment, **pipes) as child:

        def play(**options: object) -> dict:
            print(json.dumps({"num_envs": 256, **options}), file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield play


def against_release() -> Iterator[Row]:
    with ExitStack() as stack:
        both = [stack.enter_context(stepper(code)) for code in (ROOT, released_code())]
        for scenario, reward, turns, episodes, target in WORK:
            for play in both:  # loads the kernels
                play(scenario=scenario, reward=reward, num_envs=16)
            options = {"scenario": scenario, "reward": reward, "episodes": episodes}
            rounds = [[play(**options) for play in both] for _ in range(turns)]
            for ours, theirs in rounds:
                np.testing.assert_allclose(ours["results"], theirs["results"], rtol=1e-6)
            ours, theirs = (median(one[n]["seconds"] for one in rounds) for n in (0, 1))
            work = f"256 games of `{scenario}`, {reward}"
            yield speed_up(work, ours, f"commit {COMMIT}", theirs, target)


def nothing_slower() -> Iterator[Row]:
    """No ordinary use may take a tenth longer than in the last release."""
    with ExitStack() as stack:
        codes = ROOT, released_code(LAST_RELEASE)
        both = [stack.enter_context(stepper(code, "workloads.py")) for code in codes]
        for name in WORKLOADS:
            rounds = [[play(name=name)["seconds"] for play in both] for _ in range(9)]
            ours, theirs = map(duration, np.median(rounds, axis=0))
            ratio, against = median(new / old for new, old in rounds), f"commit {LAST_RELEASE}"
            yield Row(name, ours, against, theirs, f"{ratio:.2f} as long", "< 1.1", ratio < 1.1)


def portable_path() -> Iterator[Row]:
    with stepper(ROOT) as usual, stepper(ROOT, NASHGYM_PORTABLE_KERNELS="1") as portable:
        options = {"scenario": "siso-small-v0", "episodes": 20}
        rounds = [[play(**options)["seconds"] for play in (usual, portable)] for _ in range(21)]
    ours, theirs = map(median, zip(*rounds, strict=True))
    yield speed_up("256 games of `siso-small-v0`, rate", ours, "portable kernels", theirs, 1.3)
