"""MkDocs hooks that make maths and search work without a network or a server."""

import html
import json
import re
from pathlib import Path

from latex2mathml.converter import convert

MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# Unless a polyfill has "iframe-worker" in its name, the theme fetches one from the network.
POLYFILL = "assets/iframe-worker-stand-in.js"


def on_config(config):
    config.extra["polyfills"] = [POLYFILL]


on_config.mkdocs_priority = 50  # before the theme looks


def on_page_content(content, page, config, files):
    """Browsers typeset MathML themselves."""

    def typeset(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return MATHS.sub(typeset, content)


def on_post_build(config):
    """A page on disk may not start a worker from a file, but it may from a text that it holds."""
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text(encoding="utf-8"))
    start = f"super(URL.createObjectURL(new Blob([{source}])))"
    script = f"window.Worker = class extends Worker {{ constructor() {{ {start} }} }}\n"
    (site / POLYFILL).write_text(script, encoding="utf-8")
