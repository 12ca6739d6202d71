"""Finds the attributes that a subclass or a user has added to a library's object."""

from __future__ import annotations

from collections.abc import Container
from types import MemberDescriptorType
from typing import Any

from olecache._memoize.introspection import (
    MISSING,
    get_instance_attribute,
    get_instance_dict,
    get_package_name,
)

_LIBRARIES = ("numpy", "pandas", "polars", "pyarrow", "scipy", "torch", "xarray", "_io", "builtins")


def get_extra_attributes(value: Any, excluded: Container[str] = ()) -> dict[str, Any]:
    """Return the attributes of `value` and the slots of its subclasses, sorted by name."""
    state = dict(get_instance_dict(value))
    for base in type(value).__mro__:
        for name, member in vars(base).items() if get_package_name(base) not in _LIBRARIES else ():
            if type(member) is MemberDescriptorType:
                state[name] = get_instance_attribute(value, name)
    names = sorted(name for name in state if name not in excluded and state[name] is not MISSING)
    return {name: state[name] for name in names}
