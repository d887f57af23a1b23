"""MkDocs hooks that lay the site out like the repository, and add the reference of every name."""

import posixpath
import re
from importlib import import_module
from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
MODULES = ("nashgym", "nashgym.algorithms", "nashgym.sets", "nashgym.learning")
RESULTS = (
    "nashgym.evaluation.statistics.Estimate",
    "nashgym.evaluation.deviation.Deviation",
    "nashgym.scenarios.channel_set.ChannelSet",
    "nashgym.solvers.diagnose.Diagnosis",
    "nashgym.learning.training.TrainingRun",
)
LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+(?=[)#])")
PICTURES = (".png", ".svg")


def target_of(link: str, page: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def is_source(target: str) -> bool:
    """Whether it is a script or a folder, which a browser would not show as a code host does."""
    return not target.endswith((".md", *PICTURES)) and (ROOT / target).exists()


def source_page(target: str) -> str:
    path = ROOT / target
    head = f"---\nsearch: {{exclude: true}}\n---\n# {target}\n\n"
    if path.is_dir():
        return head + "".join(
            f"- [{f.name}]({path.name}/{f.name})\n" for f in sorted(path.glob("*.py"))
        )
    language = {".py": "python", ".toml": "toml"}.get(path.suffix, "text")
    return f"{head}````{language}\n{path.read_text(encoding='utf-8')}````\n"


def entry(path: str, heading: str) -> str:
    inherited = str(heading.endswith(("Game", "Benchmark"))).lower()  # these share their methods
    return f"::: {path}\n    options: {{heading: {heading}, inherited_members: {inherited}}}\n"


def reference_page(name: str) -> str:
    """Lazy names are found through their modules' tables, so that the build needs no torch."""
    module = import_module(name)
    homes = getattr(module, "_HOMES", {})
    entries = [
        entry(f"nashgym.{homes[n]}.{n}" if n in homes else f"{name}.{n}", f"{name}.{n}")
        for n in dict.fromkeys([*module.__all__, *homes])
        if f"{name}.{n}" not in MODULES
    ]
    return "\n".join([f"# {name}\n", module.__doc__.splitlines()[0] + "\n", *entries])


def on_files(files, config):
    site = Files([file for file in files if file.src_dir != config.docs_dir])  # the theme's
    waiting = ["README.md"]
    waiting += [f"docs/{f.src_uri}" for f in files.documentation_pages()]
    while waiting:
        target = waiting.pop()
        name = f"{target}.source.md" if is_source(target) else target
        if name in site.src_uris or not (ROOT / target).exists():
            continue  # MkDocs itself reports a link that leads nowhere
        if is_source(target):
            file = File.generated(config, name, content=source_page(target))
        else:
            file = File.generated(config, name, abs_src_path=str(ROOT / target))
        site.append(file)
        if target.endswith(".md") or (ROOT / target).is_dir():
            waiting += [target_of(link, name) for link in LINK.findall(file.content_string)]

    pages = {name: reference_page(name) for name in MODULES}
    results = [entry(path, path.rpartition(".")[2]) for path in RESULTS]
    pages["results"] = "\n".join(["# Other results\n\nFunctions return these too.\n", *results])
    for name, text in pages.items():
        site.append(File.generated(config, f"reference/{name}.md", content=text))
    style = str(Path(__file__).with_name("manual.css"))
    site.append(File.generated(config, "assets/manual.css", abs_src_path=style))
    return site


def on_page_markdown(markdown, page, config, files):
    def to_its_page(link: re.Match[str]) -> str:
        has_page = f"{target_of(link[0], page.file.src_uri)}.source.md" in files.src_uris
        return f"{link[0].rstrip('/')}.source.md" if has_page else link[0]

    return LINK.sub(to_its_page, markdown)
