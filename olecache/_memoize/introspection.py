"""Inspects objects, callables and classes without running their code.

`isinstance` and `getattr` can evaluate a lazy object or a proxy, so the values of variables are
inspected only through `has_type` and `get_instance_attribute`.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import inspect
import sys
from types import (
    BuiltinMethodType,
    CellType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

from olecache._keys.signature_keys import KeyPart
from olecache._memoize import digest_tags
from olecache._memoize.project import ProjectContext, get_module_globals
from olecache._support.pickles import get_field_names


class _Missing(enum.Enum):
    MISSING = 1  # The name and the value are hashed into cache keys.


#: The value of a variable or an attribute that is unset.
MISSING: Any = _Missing.MISSING
#: Identifies a variable, attribute or item: the `id` of its owner, and its key.
Slot = tuple[int, Any]
SCALARS = frozenset({type(None), bool, int, float, str, bytes})
#: Ends a cycle of wrappers.
_MAX_WRAPPER_DEPTH = 100
#: The annotations of these packages' classes change between versions and do not affect a subclass.
_FRAMEWORK_PACKAGES = ("builtins", "pydantic", "typing", "enum", "abc")
#: Cython has no public function type: each version defines its own, under these names.
_CYTHON_FUNCTION_TYPES = ("cython_function_or_method", "fused_cython_function")
#: By package, the attributes that a library fills during use, and what to digest instead.
_CACHE_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "numpy": {"_ufunc": {}},
    "pandas": {"_cache": MISSING},
    "sklearn": {"_stop_words_id": MISSING},
}
_TYPE_ATTRIBUTES: dict[str, Any] = {
    "TypeAliasType": ["__value__", "__type_params__"],
    "NewType": ["__supertype__"],
    "TypeVar": ["__bound__", "__constraints__", "__default__"],
}


def has_type(value: object, classes: Any) -> bool:
    return issubclass(type(value), classes)


def get_loaded_class(module: str, name: str) -> Any:
    """Return a class for `has_type`, or () if its module has not been imported."""
    return get_module_globals(sys.modules.get(module)).get(name, ())


def is_private_name(name: object) -> bool:
    return type(name) is str and name.startswith("_") and not name.endswith("__")


def get_package_name(cls: Any) -> str:
    return str(cls.__module__).partition(".")[0]


def get_instance_dict(value: object) -> dict[str, Any]:
    """Return the `__dict__` of `value`, or {} if it has none."""
    if type(value) is FunctionType:
        return value.__dict__
    descriptor = get_class_attribute(type(value), "__dict__")
    if type(descriptor) not in (GetSetDescriptorType, MemberDescriptorType):
        return {}
    attributes = descriptor.__get__(value)
    return attributes if type(attributes) is dict else {}


def get_class_attribute(cls: type, name: str) -> Any:
    for base in cls.__mro__:
        if name in (members := base.__dict__):
            return members[name]
    return MISSING


def get_instance_attribute(value: object, name: str) -> Any:
    """Return the attribute `name` from the `__dict__` or the slots of `value`, or `MISSING`."""
    if type(member := get_class_attribute(type(value), name)) is MemberDescriptorType:
        try:
            return member.__get__(value)
        except AttributeError:
            return MISSING
    return get_instance_dict(value).get(name, MISSING)


def get_cell_value(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def get_slot_value(owner: Any, key: Any) -> Any:
    """Return what a dict, cell, class or instance holds under `key`, excluding inherited values."""
    if type(owner) is CellType:
        return get_cell_value(owner)
    if has_type(owner, dict):
        return dict.get(owner, key, MISSING)
    is_class = has_type(owner, type)
    return vars(owner).get(key, MISSING) if is_class else get_instance_attribute(owner, key)


def get_closure_cells(function: FunctionType) -> dict[str, CellType]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def get_function_settings(function: FunctionType) -> dict[str, Any]:
    """Return the public scalar attributes of `function`, as set by `score.weight = 2`."""
    is_mock = "mock" in vars(function)  # An autospecced mock keeps its call count in attributes.
    return {
        name: value
        for name, value in ([] if is_mock else list(vars(function).items()))
        if type(value) in (bool, int, float, str) and not str(name).startswith("_")
    }


def get_wrapper_chain(func: Any) -> list[Any]:
    """Return `func` and each callable that it wraps, ending with the innermost."""
    chain = [func]
    while len(chain) < _MAX_WRAPPER_DEPTH:
        names = ["__func__", "__wrapped__"] + ["func"] * has_type(func, functools.partial)
        attributes = (get_instance_attribute(func, name) for name in names)
        if not (wrapped := [inner for inner in attributes if inner is not MISSING]):
            break
        chain.append(func := wrapped[0])
    return chain


def is_cached_function(value: object) -> bool:
    """Return whether `value` is a caching wrapper of olecache or functools."""
    attributes = get_instance_dict(value) if callable(value) else {}
    if "__wrapped__" not in attributes:
        return False
    if type(value) is FunctionType:  # A decorator above a cached function copies its attributes.
        return str(value.__globals__.get("__name__")).startswith("olecache.")
    # olecache's native wrapper can report `functools` as its module.
    package = get_package_name(type(value))
    return "cache_parameters" in attributes and package in ("olecache", "functools")


def is_code(value: object) -> bool:
    is_descriptor = type(value) in (property, staticmethod, classmethod)
    return is_descriptor or has_type(value, (FunctionType, type)) or is_cached_function(value)


def strip_cache_attributes(cls: type, attributes: dict[Any, Any]) -> dict[Any, Any]:
    """Drop or reset the attributes in which olecache or a library caches derived values."""
    resets = _CACHE_ATTRIBUTES.get(get_package_name(cls), {})
    stripped = {}
    for name, value in attributes.items():
        is_cache = type(name) is str and name.startswith(digest_tags.CACHE_ATTRIBUTE_PREFIX)
        if not is_cache and (replacement := resets.get(name, value)) is not MISSING:
            stripped[name] = replacement
    return stripped


def is_olecache_cache(cls: type) -> bool:
    """Return whether `cls` is a cache, store or tier of olecache, judging by its public methods."""
    bases = [base for base in cls.__mro__ if get_package_name(base) == "olecache"]
    methods = "get_or_load", "peek", "cache_clear", "invalidate_tag", "set_many"
    return any(hasattr(base, method) for base in bases for method in methods)


def is_cached_property(cls: type, name: object) -> bool:
    member = get_class_attribute(cls, name) if type(name) is str else MISSING
    return type(member).__name__.lower().replace("_", "") in ("cachedproperty", "reify")


def get_library_name(value: Any, project: ProjectContext) -> str | None:
    """Return the dotted name of a third-party function or class, and None for any other value.

    A closure or a class that a library builds from first-party input has no such name.
    """
    cls = type(value)
    if cls is MethodType or cls is BuiltinMethodType:
        return _get_method_name(value, project)
    is_compiled = cls.__name__ in _CYTHON_FUNCTION_TYPES and get_wrapper_chain(value) == [value]
    is_definition = is_compiled or cls is FunctionType or issubclass(cls, type)
    if not is_definition or project.is_first_party(value):
        return None
    if value is _Missing or value is KeyPart:
        return digest_tags.MISSING_CLASS if value is _Missing else digest_tags.KEY_PART_CLASS
    module, name = str(value.__module__), value.__qualname__
    found: Any = sys.modules.get(module)
    for attribute in name.split("."):
        found = (vars(found) if has_type(found, type) else get_module_globals(found)).get(attribute)
    if is_compiled or (found is value and not project.is_first_party_module(module)):
        if get_package_name(value) == "olecache":
            module = digest_tags.PUBLIC_FUNCTION_MODULES.get(name, module)
        return f"{module}.{name}"
    is_built = value.__closure__ if cls is FunctionType else has_fields(value)
    return None if is_built else project.get_qualified_name(value)


def _get_method_name(method: Any, project: ProjectContext) -> str | None:
    """A module can export the bound methods of a private object as functions, as `random` does."""
    owner, name = method.__self__, getattr(method, "__name__", "")
    if owner is None or has_type(owner, ModuleType):
        return f"{method.__module__}.{method.__qualname__}"
    module = str(type(owner).__module__)
    is_exported = get_module_globals(sys.modules.get(module)).get(name) is method
    return f"{module}.{name}" if is_exported and not project.is_first_party_module(module) else None


def has_fields(cls: type) -> bool:
    """Return whether `cls` is a record class or an enum, which a factory function can create."""
    markers = "__dataclass_fields__", "__pydantic_fields__", "__attrs_attrs__", "_field_defaults"
    return any(marker in vars(cls) for marker in markers) or issubclass(cls, enum.Enum)


def get_declarations(cls: type) -> tuple[Any, ...]:
    """Return the docstring, field names, field details and annotations of `cls`."""
    docstring = cls.__doc__ if isinstance(cls.__doc__, str) else None
    details: Any = None
    if dataclasses.is_dataclass(cls):
        fields: Any = dataclasses.fields(cls)
        details = [(field.default, field.default_factory, field.metadata) for field in fields]
        if docstring and docstring.startswith(f"{cls.__name__}("):  # `dataclass` generated it.
            docstring = None
    elif issubclass(cls, enum.Enum):
        details = {name: member.value for name, member in cls.__members__.items()}
    elif issubclass(cls, get_loaded_class("pydantic.main", "BaseModel")):
        details = getattr(cls, "model_fields", None)
    elif issubclass(cls, get_loaded_class("msgspec", "Struct")):
        fields = sys.modules["msgspec"].structs.fields(cls)
        details = [(field.encode_name, field.default, field.default_factory) for field in fields]
    return docstring, get_field_names(cls), details, [get_annotations(base) for base in cls.__mro__]


def get_annotations(definition: Any) -> dict[str, Any]:
    if type(definition) is not FunctionType and get_package_name(definition) in _FRAMEWORK_PACKAGES:
        return {}
    try:
        annotations = inspect.get_annotations(definition)
    except Exception:  # It names something that only a type checker can resolve.
        return {}
    return {name: value for name, value in annotations.items() if not name.startswith("__")}


def get_type_definition(value: Any) -> list[Any] | None:
    """Return what a type alias, `NewType` or `TypeVar` stands for, and None for any other value."""
    if get_package_name(type(value)) not in ("typing", "typing_extensions"):
        return None
    attributes = _TYPE_ATTRIBUTES.get(type(value).__name__)
    try:
        return attributes and [getattr(value, attribute, None) for attribute in attributes]
    except Exception:  # It is evaluated lazily, and names something that is not defined.
        return None
