"""Spelling in messages: plurals, and hints for mistyped names."""

import re
from collections.abc import Collection, Mapping

_SHORTEST_ABBREVIATION = 3
_SHORTEST_WORD_WITH_A_WRONG_LETTER = 5  # "rx" is no misspelling of "tx", nor "pga" of "pda"


def counted(count: int, noun: str) -> str:
    """The count with its noun, as in "1 link" and "2 links"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(
    name: str, known: Collection[str], aliases: Mapping[str, str] | None = None
) -> str | None:
    """The known name that `name` is an alias, a typo or a prefix of; None unless it is just one.

    Case and separators are ignored. A typo is one letter added, dropped, changed or transposed.
    The rules are strict, since a wrong hint is worse than none.
    """
    meanings = {**(aliases or {}), **{one: one for one in known}}
    for resembles in (_same, _one_typo, _is_prefix):
        found = {meant for other, meant in meanings.items() if resembles(name, other)}
        if found:
            return found.pop() if len(found) == 1 else None
    return None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _same(name: str, other: str) -> bool:
    return "".join(_words(name)) == "".join(_words(other))


def _is_prefix(name: str, other: str) -> bool:
    start = "".join(_words(name))
    return len(start) >= _SHORTEST_ABBREVIATION and "".join(_words(other)).startswith(start)


def _one_typo(name: str, other: str) -> bool:
    typed, meant = _words(name), _words(other)
    if len(typed) != len(meant):
        return False
    differing = [(a, b) for a, b in zip(typed, meant, strict=True) if a != b]
    return len(differing) == 1 and _one_letter_apart(*differing[0])


def _one_letter_apart(typed: str, meant: str) -> bool:
    shared = 0
    while shared < len(typed) and meant.startswith(typed[: shared + 1]):
        shared += 1
    a, b = typed[shared:], meant[shared:]
    if len(a) > 1 and a[1] + a[0] + a[2:] == b:
        return True
    if not shared:  # another first letter makes another word: "mmse" is not "wmmse"
        return False
    wrong_letter = a[1:] == b[1:] and len(meant) >= _SHORTEST_WORD_WITH_A_WRONG_LETTER
    return wrong_letter or a[1:] == b or a == b[1:]
