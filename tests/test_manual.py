"""The code in the README, the docs and examples/ runs as typed, and prints what the manual says."""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import nashgym
from tests.manual import BLOCK, PRINTED, agree, blocks_of

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", sorted(ROOT.glob("docs/*.md"))
FRAMEWORKS = ("rllib_ppo.py", "torchrl_ppo.py", "benchmarl_mappo.py", "sionna_channels.py")
LONG_TRAINING = ("dqn_discrete.py", "own_training_loop.py", "sb3_ppo.py")
MARKS = dict.fromkeys(FRAMEWORKS, pytest.mark.frameworks)
MARKS |= dict.fromkeys(LONG_TRAINING, pytest.mark.slow)


def text_of(page):
    return page.read_text(encoding="utf-8")


def run(arguments, folder):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def check(text, folder):
    (folder / "page.md").write_text(text, encoding="utf-8")
    run([ROOT / "tests/manual.py", "page.md"], folder)
    for block, printed in zip(blocks_of(text), json.loads(text_of(folder / PRINTED)), strict=True):
        if block.code.startswith("python examples/"):
            continue  # the test of that example compares its output
        if block.shown or block.language == "python":
            assert agree(block.shown, printed), f"{block.code}\nprints\n{printed}"


@pytest.mark.parametrize("page", DOCS, ids=lambda page: page.name)
def test_a_page_prints_what_it_shows(page, tmp_path):
    check(text_of(page), tmp_path)


@pytest.mark.parametrize(
    "block",
    [pytest.param(found[0], id=found["language"]) for found in BLOCK.finditer(text_of(README))],
)
def test_a_block_of_the_readme_runs_alone_outside_a_clone(block, tmp_path):
    check(block, tmp_path)


def test_a_wrong_printed_value_is_noticed(tmp_path):
    assert agree("x [0.25  1e-09] 3", "x [0.26 3e-09] 3\n")
    for wrong in (
        "x [0.23 1e-09] 3",
        "x [0.25 1e-03] 3",
        "x [0.25 1e-09] 4",
        "y [0.25 1e-09] 3",
        "",
    ):
        assert not agree("x [0.25 1e-09] 3", wrong)
    with pytest.raises(AssertionError, match="prints"):
        check("```python\nprint(1 + 1)\n```\n\n```text\n3\n```\n", tmp_path)


@pytest.mark.parametrize(
    "page", [README, *DOCS, *ROOT.glob("baselines/*.md")], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", text_of(page)))
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_page_and_picture_is_shown():
    assert [page.name for page in DOCS if f"](docs/{page.name})" not in text_of(README)] == []
    everything = "".join(map(text_of, [README, *DOCS, *ROOT.glob("baselines/*.md")]))
    assert [p.name for p in ROOT.glob("docs/pictures/*") if f"/{p.name})" not in everything] == []


def test_the_api_page_has_every_public_name_with_its_arguments():
    api = text_of(ROOT / "docs/api.md")
    for home in (nashgym, nashgym.algorithms, nashgym.sets, nashgym.learning):
        for name in home.__all__:
            value, listed = getattr(home, name), re.search(rf"`{name}\((.*?)\)`", api)
            if listed is None:
                assert f"`{name}`" in api or f"`nashgym.{name}`" in api
                assert not inspect.isfunction(value), name
            else:
                arguments = re.findall(r"(?:^|, )\**(\w+)", listed[1])
                assert arguments == list(inspect.signature(value).parameters), name


def test_the_docs_list_every_command_and_scenario():
    api, scenarios = (text_of(ROOT / "docs" / name) for name in ("api.md", "scenarios.md"))
    usage = run(["-m", "nashgym", "--help"], ROOT).partition("Commands:")[2]
    listed = re.findall(r"^\| `([\w-]+)", api.partition("## Command line")[2], re.M)
    assert sorted(listed) == sorted(re.findall(r"^  ([\w-]+)", usage, re.M))
    assert [name for name in nashgym.list_scenarios() if f"`{name}`" not in scenarios] == []


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(path, id=path.name, marks=MARKS.get(path.name, ()))
        for path in sorted(ROOT.glob("examples/*.py"))
    ],
)
def test_an_example_runs(example, tmp_path):
    printed = run([example], tmp_path)
    assert printed.strip()
    if example.name.startswith("paper_") or example.name == "selection.py":
        _, _, section = text_of(ROOT / "docs/paper.md").partition(
            f"python examples/{example.name}\n"
        )
        assert agree(blocks_of(f"```bash\n{section}")[0].shown, printed), printed
    elif example.name == "sionna_channels.py":
        rows = re.findall(r"^(\S+)(?: \(centralised\))? +([\d.]+) \[", printed, re.M)
        rates = {name: float(rate) for name, rate in rows}
        assert rates["uniform"] < rates["best-response"] < min(rates["pricing"], rates["wmmse"])
    elif example.name in FRAMEWORKS:
        learned, uniform = map(float, re.findall(r"([\d.]+)% \[", printed))
        assert learned < uniform  # in relative NashConv
