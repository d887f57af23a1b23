"""HDF5 files, MATLAB's -v7.3 among them.

The HDF5 library can crash or loop for ever on a damaged file, so it runs in a process of its own.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from nashgym.checks import Array
from nashgym.scenarios.files.contents import MAX_VARIABLES, Variable

PATIENCE_SECONDS = 10.0  # without progress, after which the reader counts as stuck
_CRASHED = "It is damaged: the HDF5 library crashed or stalled on it."


@contextmanager
def open_hdf5(path: Path) -> Iterator[dict[str, Variable]]:
    script = Path(__file__).with_name("hdf5_process.py")
    search_path = os.pathsep.join(str(entry) for entry in sys.path if entry)
    with subprocess.Popen(
        [sys.executable, "-P", script, path, str(PATIENCE_SECONDS), str(MAX_VARIABLES)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
    ) as process:
        requests, replies = cast(IO[bytes], process.stdin), cast(IO[bytes], process.stdout)
        try:
            if not replies.readline():
                raise ValueError(f"Reading it needs h5py, which {sys.executable} cannot import.")
            yield {
                name: Variable(
                    tuple(shape),
                    content,
                    partial(_read, requests, replies, name, from_matlab) if numeric else None,
                    from_matlab,
                )
                for name, shape, content, numeric, from_matlab in _reply(replies)["variables"]
            }
        finally:
            process.kill()
            with suppress(OSError):
                requests.close()


def _reply(replies: IO[bytes]) -> dict[str, Any]:
    line = replies.readline()
    if not line.endswith(b"\n"):
        raise ValueError(_CRASHED)
    reply = json.loads(line)
    if "error" in reply:
        raise ValueError(reply["error"])
    return reply


def _read(requests: IO[bytes], replies: IO[bytes], name: str, from_matlab: bool) -> Array:
    requests.write(json.dumps(name).encode() + b"\n")
    requests.flush()
    reply = _reply(replies)
    values = np.empty(reply["shape"], reply["dtype"])
    if cast(Any, replies).readinto(values.reshape(-1).view(np.uint8)) != values.nbytes:
        raise ValueError(_CRASHED)
    return values.T if from_matlab else values
