"""The code in the README, the docs and examples/ runs as typed."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import nashgym

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FRAMEWORKS = ("rllib_ppo.py", "torchrl_ppo.py", "sionna_channels.py")
BLOCK = re.compile(r"^(<!-- (?:not run|file): .*? -->\n)?```(\w*)\n(.*?)^```", re.M | re.S)


def run(arguments, folder):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def script_of(page):
    """A page's blocks, in order, as one program. `<!-- file: NAME -->` saves the next one."""
    lines = ["import contextlib, pathlib, nashgym.cli"]
    for marker, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if marker.startswith("<!-- file: "):
            lines.append(f"pathlib.Path({marker.split()[2]!r}).write_text({code!r})")
        elif language == "python" and not marker:
            lines.append(code)
        elif language == "bash" and not marker:
            commands = re.findall(r"^nashgym (.*)", code.replace("\\\n", " "), re.M)
            lines += [f"command({shlex.split(command, comments=True)})" for command in commands]
    return "\n".join(lines)


COMMAND = """
def command(words):
    with contextlib.ExitStack() as stack:
        if ">" in words:
            *words, _, name = words
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(name, "w"))))
        try:
            nashgym.cli.main(words)
        except SystemExit as ended:
            assert ended.code == 0, words
"""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path):
    shutil.copytree(ROOT / "baselines", tmp_path / "baselines")
    (tmp_path / "page.py").write_text(COMMAND + script_of(page), encoding="utf-8")
    run(["page.py"], tmp_path)


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("baselines/*.md")], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_docs_list_every_public_name_and_scenario():
    api, scenarios = ((ROOT / "docs" / name).read_text() for name in ("api.md", "scenarios.md"))
    assert [name for name in nashgym.__all__ if f"`{name}" not in api] == []
    assert [name for name in nashgym.list_scenarios() if f"`{name}`" not in scenarios] == []


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(path, id=path.name, marks=[pytest.mark.frameworks] * (path.name in FRAMEWORKS))
        for path in sorted(ROOT.glob("examples/*.py"))
    ],
)
def test_an_example_runs(example, tmp_path):
    printed = run([example], tmp_path)
    assert printed.strip()
    if example.name == "sionna_channels.py":
        rates = {
            name: float(rate) for name, rate in re.findall(r"^(\S+) +([\d.]+) \[", printed, re.M)
        }
        assert rates["uniform"] < rates["best-response"] < min(rates["pricing"], rates["wmmse"])
    elif example.name in FRAMEWORKS:
        learned, uniform = map(float, re.findall(r"([\d.]+)% \[", printed))
        assert learned < uniform  # in relative NashConv
