"""Versioned JSON files. They are strict JSON: a number that is not finite is stored as null."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """`value` in JSON's own types."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(document: Any) -> str:
    return json.dumps(plain(document), allow_nan=False) + "\n"


def read_document(path: str | os.PathLike[str], kind: str, version: int) -> dict[str, Any]:
    from nashgym.scenarios.files.text import read_text

    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != kind:
        raise ValueError(f'{path} lacks "format": "{kind}", so it is not such a file.')
    if document.get("version") != version:
        raise ValueError(
            f"{path} has version {document.get('version')!r:.20}; this nashgym reads {version}."
        )
    return document
