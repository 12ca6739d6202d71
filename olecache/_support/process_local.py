"""State that is excluded from a pickled function. See `_decorators/serialization.py`."""

from types import SimpleNamespace
from typing import Any


class ProcessLocal(SimpleNamespace):
    """A namespace that unpickles as None."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()
