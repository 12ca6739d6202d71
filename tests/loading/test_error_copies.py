"""Each caller of a cached error gets its own copy, which keeps no frame alive."""

import dataclasses
import gc
import json
import sys
import traceback
import urllib.error
import weakref

import pydantic
import pytest

from olecache import olecar_cache, olecar_method


class StatusError(Exception):
    __slots__ = ("status",)

    def __init__(self, status, *, url):
        super().__init__(f"{url} returned {status}")
        self.status, self.url = status, url


@dataclasses.dataclass
class DataclassError(Exception):
    status: int


def raise_error(error):
    raise error


FAILING_CALLS = [
    lambda: raise_error(StatusError(503, url="/tea")),
    lambda: raise_error(DataclassError(503)),
    lambda: raise_error(urllib.error.URLError("refused")),
    lambda: raise_error(ConnectionError("refused")),
    lambda: open("/no/such/file"),  # noqa: SIM115
    lambda: __import__("no_such_module"),
    b"\xff".decode,
    lambda: json.loads("{"),
    lambda: compile("(", "source", "eval"),
    lambda: pydantic.TypeAdapter(int).validate_python("x"),
]
ATTRIBUTES = "args", "status", "url", "reason", "errno", "filename", "name", "start", "lineno"


def catch_error(function):
    with pytest.raises(Exception) as caught:
        function()
    return caught.value


def describe_error(error):
    return type(error), str(error), [getattr(error, name, None) for name in ATTRIBUTES]


@pytest.mark.parametrize("failing_call", FAILING_CALLS)
def test_copy_has_type_message_and_attributes_of_original(failing_call):
    cached = olecar_cache(error_ttl=60)(failing_call)
    errors = [catch_error(cached) for _ in range(3)]
    assert cached.cache_info().misses == 1 and len(set(map(id, errors))) == 3
    assert describe_error(errors[0]) == describe_error(errors[1]) == describe_error(errors[2])


def test_context_notes_and_attributes_do_not_pass_between_callers():
    @olecar_cache(error_ttl=60)
    def fetch_value():
        try:
            raise OSError("refused")
        except OSError as error:
            raise ConnectionError("source is down") from error

    for _ in range(2):
        try:
            raise PermissionError("private" + " data")
        except PermissionError:
            error = catch_error(fetch_value)
        vars(error).setdefault("__notes__", []).append("private" + " data")
        error.user = error.__cause__.user = "private"
    error = catch_error(fetch_value)
    report = "".join(traceback.format_exception(error))
    assert "private data" not in report and "OSError: refused" in report
    assert 'raise ConnectionError("source is down")' in report
    assert vars(error) == vars(error.__cause__) == {}


@pytest.mark.skipif(sys.version_info < (3, 11), reason="exception groups need Python 3.11")
def test_members_of_exception_group_are_copied():
    cached = olecar_cache(error_ttl=60)(lambda: raise_error(ExceptionGroup("all", [KeyError(1)])))  # noqa: F821
    [first], [second] = (catch_error(cached).exceptions for _ in range(2))
    assert first is not second and repr(first) == repr(second)


def test_cached_error_does_not_keep_instance_alive():
    class Client:
        __slots__ = ("__weakref__",)

        @olecar_method(error_ttl=60)
        def fetch_value(self):
            raise ConnectionError

    client = Client()
    reference = weakref.ref(client)
    catch_error(client.fetch_value)
    del client
    gc.collect()
    assert reference() is None
