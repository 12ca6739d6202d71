"""Selects the Python engine in a process that has loaded the C engine."""

import contextlib
from unittest import mock

from olecache import _engine
from olecache._mapping import base


@contextlib.contextmanager
def on_python_engine():
    """Create caches on the Python engine. A cached context has already selected its engine."""
    create_context = base._get_shared_context.__wrapped__
    with (
        mock.patch.object(_engine, "native_module", None),
        mock.patch.object(base, "_get_shared_context", create_context),
    ):
        yield
