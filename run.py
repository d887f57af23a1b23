"""Set up .venv if need be, then run the demo, the tests or the timings, or build the manual.

python3 run.py demo|test|speed|docs [ARGUMENTS]
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TORCH = "torch==2.13.0"
PEERS = ["cvxpy", "nashopt", "qpsolvers", "mobile-env"]

# What each task installs, and what it then runs.
TASKS = {
    "demo": (["-e", f"{ROOT}[train]"], ["-m", "nashgym", "demo"]),
    "test": (["-e", f"{ROOT}[dev]"], ["-m", "pytest", "-n", "auto", "--maxprocesses", "4"]),
    "speed": (["-e", f"{ROOT}[train]", *PEERS], [str(ROOT / "baselines/speed/compare.py")]),
    "docs": (["-e", f"{ROOT}[docs]"], ["-m", "mkdocs", "build", "-f", str(ROOT / "mkdocs.yml")]),
}


def install(task: str) -> None:
    stamp, wanted = VENV / f"{task}.installed", (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    print(f"Installing what {task!r} needs into {VENV}; this happens once.", flush=True)
    if not PYTHON.exists():
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet"]
    if task != "docs" and subprocess.run([*pip, TORCH]).returncode:
        print(f"There is no {TORCH} here; pip will choose another version.", flush=True)
    if subprocess.run([*pip, *TASKS[task][0]]).returncode:
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_bytes(wanted)


def main() -> None:
    task, *arguments = sys.argv[1:] or [""]
    if task not in TASKS:
        sys.exit(__doc__)
    if sys.hexversion < 0x030B0000:
        sys.exit(f"nashgym needs Python 3.11 or later; this is {sys.version.split()[0]}.")
    install(task)
    command = [str(PYTHON), *TASKS[task][1], *arguments]
    sys.exit(subprocess.run(command, cwd=ROOT if task == "test" else None).returncode)


if __name__ == "__main__":
    main()
