"""A sweep's folder: sweep.json, a part-NNNNN.json for each evaluation, and results.csv.

Parts are numbered through the settings and, within each, the seeds. Seeds that come later form
a further group, numbered after all before it, so no part is ever renamed.
"""

import hashlib
import itertools
import logging
import os
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from nashgym.documents import json_text, read_document
from nashgym.evaluation import legacy
from nashgym.evaluation.export import csv_bytes
from nashgym.evaluation.result import Evaluation
from nashgym.evaluation.sweep_plan import Curves, SweepPlan
from nashgym.limits import MAX_TABLE_BYTES
from nashgym.storage import read_bytes, write_atomically
from nashgym.version import __version__

FORMAT, FORMAT_VERSION = "nashgym-sweep", 2
PROBE_ATTEMPTS = 4  # a policy that is seldom random can repeat itself by chance, and then fail to

PointKey = tuple[int, int]  # the number of a setting, and a seed


class SweepFolder:
    """Takes a locked folder for `plan`, or refuses it with nothing changed."""

    def __init__(self, path: Path, plan: SweepPlan) -> None:
        self.path, self.plan = path, plan
        self.manifest, self.table = path / "sweep.json", path / "results.csv"
        self.seed_groups: list[list[int]] = []
        self.table_digests: list[str] = []
        self.probe_rollout: dict[str, Curves] | None = None
        self.stored = self._read_manifest() if os.path.lexists(self.manifest) else None
        self.is_version_one = self.stored is not None and self.stored["version"] == 1
        if any(path.glob("part-*.json")) or os.path.lexists(self.table):
            if self.stored is None:
                self._refuse("results but no sweep.json")
            self._resume(self.stored)
        earlier = self._paths()
        known = set(itertools.chain(*self.seed_groups))
        if added := [seed for seed in dict.fromkeys(plan.seeds) if seed not in known]:
            self.seed_groups.append(added)
        self.paths = self._paths()
        for place, part in self.paths.items():
            if place not in earlier and os.path.lexists(part):
                self._refuse(f"a {part.name} that this sweep did not write")
        unfinished = not all(map(os.path.lexists, self.paths.values()))
        if earlier and unfinished and self.is_version_one:
            legacy.warn_of_mixed_points(path)
        if added:
            self._write_manifest()

    def finished(self) -> dict[PointKey, Evaluation]:
        present = {place: part for place, part in self.paths.items() if os.path.lexists(part)}
        return {place: self._load(place, part) for place, part in present.items()}

    def save(self, place: PointKey, result: Evaluation) -> None:
        result.save(self.paths[place])

    def save_table(self, text: str) -> None:
        content = csv_bytes(text)
        present = self._check_table()
        if present != [_sha(content)]:
            self.table_digests = [*present, _sha(content)]  # both, in case we stop in between
            self._write_manifest()
            write_atomically(self.table, content)

    def _refuse(self, found: str, remedy: str = "choose another folder") -> NoReturn:
        raise ValueError(f"{self.path} holds {found}; {remedy}.")

    def _paths(self) -> dict[PointKey, Path]:
        settings = range(len(self.plan.settings))
        places = itertools.chain(*(itertools.product(settings, s) for s in self.seed_groups))
        return {place: self.path / f"part-{n:05}.json" for n, place in enumerate(places)}

    def _load(self, place: PointKey, part: Path) -> Evaluation:
        try:
            result = Evaluation.load(part)
        except ValueError as error:
            raise ValueError(f"{error} Remove it, and the sweep will make it again.") from None
        if not self.plan.matches(result, *place):
            self._refuse(f"a {part.name} of another evaluation", "remove it to make it again")
        return result

    def _read_manifest(self) -> dict[str, Any]:
        try:
            stored = read_document(self.manifest, FORMAT, 1, FORMAT_VERSION)
        except ValueError as error:
            raise ValueError(f"{error} It was left as it is; choose another folder.") from None
        stored = legacy.upgraded_sweep(stored)
        fields = legacy.VERSION_ONE_FIELDS if stored["version"] == 1 else _FIELDS
        for key, shape in {"seeds": [[int]], **fields}.items():
            if not _has_shape(stored.get(key), shape):
                raise ValueError(f"{self.manifest} is damaged: its {key!r} cannot be read.")
        return stored

    def _write_manifest(self) -> None:
        if self.probe_rollout is None:
            first, second = self.plan.probe_rollout(), self.plan.probe_rollout()
            self.probe_rollout = {
                name: curves for name, curves in first.items() if curves == second[name]
            }
        document = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "versions": {"nashgym": __version__},
            **self.plan.description(),
            "seeds": self.seed_groups,
            "digests": {name: one.text for name, one in self.plan.fingerprints.items()},
            "trial": self.probe_rollout,
            "table_digests": self.table_digests,
        }
        write_atomically(self.manifest, json_text(document))

    def _resume(self, stored: dict[str, Any]) -> None:
        for key, value in self.plan.description().items():
            if changed := _difference(stored.get(key), value):
                self._refuse(f"a sweep with other {key} ({changed})")
        self.seed_groups = stored["seeds"]
        if dropped := sorted(set(itertools.chain(*self.seed_groups)) - set(self.plan.seeds)):
            remedy = "seeds can only be added, so include them or choose another folder"
            self._refuse(f"a sweep with other seeds, {dropped!r:.60}", remedy)
        if self.is_version_one:
            if not legacy.plays_as_version_one(stored, self.plan):
                self._refuse(_OTHER_CONTENT)
            legacy.warn_of_unchecked(self.path, self.plan)
        else:
            self._check_fingerprints(
                stored["digests"], stored["versions"].get("nashgym") == __version__
            )
            self._check_probe(stored["trial"])
            self.probe_rollout, self.table_digests = stored["trial"], stored["table_digests"]
        self.table_digests = self._check_table()

    def _check_fingerprints(self, stored: dict[str, str], same_release: bool) -> None:
        found = self.plan.fingerprints
        for name in {**found, **stored}:
            if name in found and found[name].text == stored.get(name):
                continue
            if same_release or not (
                name in stored and name in found and found[name].has_our_objects
            ):
                self._refuse(f"{_OTHER_CONTENT}: the code or data of {name} has changed")
            logging.getLogger(__name__).warning(
                "%s was begun by another release of nashgym, so %s is checked only by two steps "
                "of play. If that has changed since, choose another folder.",
                self.path,
                name,
            )

    def _check_probe(self, stored: dict[str, Curves]) -> None:
        unmatched = list(stored)
        for _ in range(PROBE_ATTEMPTS):
            probe_rollout = self.plan.probe_rollout() if unmatched else {}
            unmatched = [
                n for n in unmatched if not _curves_agree(stored[n], probe_rollout.get(n, {}))
            ]
        if unmatched:
            self._refuse(f"{_OTHER_CONTENT}: policy {unmatched[0]!r} now plays otherwise")

    def _check_table(self) -> list[str]:
        """The SHA-256 of results.csv, if there is one. It must be as this sweep wrote it."""
        if not os.path.lexists(self.table):
            return []
        content = read_bytes(self.table, MAX_TABLE_BYTES)
        ours = _sha(content) in self.table_digests
        if self.is_version_one:
            ours = legacy.is_version_one_table(content, self.plan)
        if not ours:
            self._refuse("a results.csv that was edited or is not this sweep's", "move it away")
        return [_sha(content)]


_OTHER_CONTENT = "a sweep with other channels or weights"
_FIELDS = {
    "versions": {str: str},
    "digests": {str: str},
    "trial": {str: {str: [float]}},
    "table_digests": [str],
}


def _has_shape(value: Any, shape: Any) -> bool:
    if isinstance(shape, dict):
        return isinstance(value, dict) and _has_shape(list(value.values()), [shape[str]])
    if isinstance(shape, list):
        return isinstance(value, list) and all(_has_shape(item, shape[0]) for item in value)
    return type(value) is shape


def _sha(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _difference(stored: Any, given: Any) -> str | None:
    """A few words on how they differ, if they do. A scenario's description changes no result."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in {**stored, **given}:
            if key != "description" and (key not in stored or key not in given):
                return f"{key} was {'given' if key in stored else 'not given'}"
            if key != "description" and stored[key] != given[key]:
                return f"{key} was {stored[key]!r:.80}"
        return None
    return None if stored == given else f"they were {stored!r:.120}"


def _curves_agree(stored: Curves, played: Curves) -> bool:
    """Equal but for the rounding that another machine may bring."""
    keys = [key for key in stored if len(played.get(key, ())) == len(stored[key])]
    old, new = (np.array([x for key in keys for x in curves[key]]) for curves in (stored, played))
    return bool(old.size and abs(old - new).max() <= 1e-5 * abs(old).max())
