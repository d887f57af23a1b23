"""A run's last policy as files, and back again where that needs no unpickling."""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from nashgym.policies.copies import owner_of
from nashgym.policies.lineup import Lineup
from nashgym.policies.reference import REFERENCE
from nashgym.policies.trained.base import TrainedPolicy
from nashgym.policies.trained.checkpoint import load_policy, save_policy

MODEL, NORMALISER = "model", "vecnormalize.pkl"

# Its one key says how a policy is kept: "reference", "lineup", "checkpoint" or "saved".
Layout = dict[str, Any]


class PolicyFiles(NamedTuple):
    """They travel as bytes, since a run may be on another machine than its folder."""

    layout: Layout
    contents: dict[str, bytes]  # by relative path


def as_files(policy: Any, steps: int) -> PolicyFiles:
    """The layout is empty for a policy that has no way to be saved."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        layout = _save(policy, folder, steps)
        files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
        return PolicyFiles(
            layout, {p.relative_to(folder).as_posix(): p.read_bytes() for p in files}
        )


def _save(policy: Any, folder: Path, steps: int) -> Layout:
    if isinstance(policy, str):
        return {"reference": policy}
    if isinstance(policy, Lineup):
        seats = enumerate(policy.policies)
        return {"lineup": [_save(one, folder / f"link-{n}", steps) for n, one in seats]}
    if isinstance(policy, TrainedPolicy) and type(policy).__module__.startswith("nashgym."):
        save_policy(policy, folder, steps)
        return {"checkpoint": True}
    model = owner_of(policy)
    if not callable(getattr(model, "save", None)):
        return {}
    folder.mkdir(exist_ok=True)
    model.save(str(folder / MODEL))
    written = sorted(path.name for path in folder.iterdir())
    if normaliser := getattr(model, "get_vec_normalize_env", lambda: None)():
        normaliser.save(str(folder / NORMALISER))
    return {"saved": written[0] if len(written) == 1 else MODEL}


def from_files(layout: Mapping[str, Any], folder: Path, load: Callable[[Path], Any] | None) -> Any:
    """`load` opens what a model's own `save` wrote."""
    if layout.get("reference") in REFERENCE:
        return layout["reference"]
    if "lineup" in layout:
        seats = enumerate(layout["lineup"])
        return Lineup(from_files(one, folder / f"link-{n}", load) for n, one in seats)
    if "checkpoint" in layout:
        return load_policy(folder)
    if "saved" not in layout:
        raise ValueError("it was trained in an earlier call, and had no save method")
    path = folder / Path(layout["saved"]).name
    if load is None:
        raise ValueError(
            f"it is saved as {path}, which nashgym does not open, since that could run code. Pass "
            "a function that does, such as load=PPO.load"
        )
    return load(path)
