"""Reads a page of the manual as a program, and runs it.

A `text` block straight after a block of code is what that code prints. `<!-- file: NAME -->` saves
the next block under that name, and `<!-- not run: WHY -->` skips it.

    python tests/manual.py PAGE    (runs the page here, and writes what each block printed as JSON)
"""

import contextlib
import io
import json
import math
import re
import shlex
import sys
import types
from pathlib import Path
from typing import NamedTuple

BLOCK = re.compile(
    r"^(?:<!-- (?P<marker>(?:not run|file): [^\n]*) -->\n)?```(?P<language>\w*)\n(?P<code>.*?)^```"
    r"(?:\n\n```text\n(?P<shown>.*?)^```)?",
    re.M | re.S,
)
NUMBER = re.compile(r"(-?\d+\.\d*(?:e[-+]?\d+)?|-?\d+e[-+]\d+)")
PRINTED = "printed.json"


class Block(NamedTuple):
    marker: str
    language: str
    code: str
    shown: str


def blocks_of(text):
    return [Block(*found) for found in BLOCK.findall(text)]


def agree(shown, printed):
    """Words and whole numbers are equal, and other numbers differ by round-off at most."""
    ours, theirs = (NUMBER.split(text) for text in (shown, printed))
    if [*map(_squeezed, ours[::2])] != [*map(_squeezed, theirs[::2])]:
        return False
    return all(
        math.isclose(float(a), float(b), rel_tol=1e-4, abs_tol=_last_digit(a))
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def _squeezed(words):
    return "".join(words.split())


def _last_digit(number):
    digits, _, exponent = number.partition("e")
    places = len(digits.partition(".")[2])
    return max(1.01 * 10.0 ** (int(exponent or 0) - places) if places else 0, 1e-6)


def command(words):
    import nashgym.cli

    with contextlib.ExitStack() as stack:
        if ">" in words:
            *words, _, name = words
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(name, "w"))))
        try:
            nashgym.cli.main(words)
        except SystemExit as ended:
            if ended.code:
                raise


def run(block, names):
    if block.marker.startswith("file: "):
        Path(block.marker.split()[1]).write_text(block.code, encoding="utf-8")
    elif block.language == "python" and not block.marker:
        exec(block.code, names)
    elif block.language == "bash" and not block.marker:
        for line in re.findall(r"^nashgym (.*)", block.code.replace("\\\n", " "), re.M):
            command(shlex.split(line, comments=True))


def main(page):
    sys.path[0] = str(Path.cwd())
    # The page's classes belong to a main module of their own, as they would in a user's script.
    sys.modules["manual"], sys.modules["__main__"] = (
        sys.modules["__main__"],
        types.ModuleType("__main__"),
    )
    printed = []
    for block in blocks_of(Path(page).read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            run(block, vars(sys.modules["__main__"]))
        printed.append(output.getvalue())
    Path(PRINTED).write_text(json.dumps(printed))


if __name__ == "__main__":
    main(sys.argv[1])
