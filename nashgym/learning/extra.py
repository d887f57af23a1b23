"""What to say when the `train` extra is not installed."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def train_extra() -> Iterator[None]:
    """Wraps the imports that only the extra provides."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs nashgym's train extra ({error}). In a clone of nashgym, run: "
            "pip install torch --index-url https://download.pytorch.org/whl/cpu "
            '&& pip install ".[train]"'
        ) from error
