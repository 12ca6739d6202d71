"""Adapts a `tags` function to the default values of the cached function's parameters."""

from __future__ import annotations

from collections.abc import Callable
from inspect import Parameter
from typing import Any

from olecache._engine.process_flags import COLLECTS_TAGS, flags
from olecache._keys.call_keys import get_signature


def prepare_tags_function(
    get_tags: Callable[..., Any] | None, func: Callable[..., Any]
) -> Callable[..., Any] | None:
    """Return a version of `get_tags` that gets the defaults of `func` for omitted arguments."""
    if get_tags is None:
        return None
    flags[COLLECTS_TAGS] = (
        True  # Now, because a load that is in flight at that moment is not stored.
    )
    if not (defaults := _match_defaults(get_tags, func)):
        return get_tags

    def get_tags_with_defaults(*args: Any, **kwargs: Any) -> Any:
        for index, parameter, default in defaults:
            if parameter.kind is Parameter.POSITIONAL_ONLY:
                args += (default,) * (index == len(args))
            elif index >= len(args) or parameter.kind is Parameter.KEYWORD_ONLY:
                kwargs.setdefault(parameter.name, default)
        return get_tags(*args, **kwargs)

    return get_tags_with_defaults


def _match_defaults(get_tags: Any, func: Any) -> list[tuple[int, Parameter, Any]]:
    """Match each required parameter of `get_tags` to a default, by name or else by position."""
    try:
        tag_parameters, parameters = (get_signature(f).parameters for f in (get_tags, func))
    except (TypeError, ValueError):
        return []
    positional = [p for p in parameters.values() if p.kind <= Parameter.POSITIONAL_OR_KEYWORD]
    matches = []
    for index, parameter in enumerate(tag_parameters.values()):
        match = parameters.get(parameter.name)
        if match is None and parameter.kind <= Parameter.POSITIONAL_OR_KEYWORD:
            match = positional[index] if index < len(positional) else None
        is_variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        is_required = parameter.default is Parameter.empty and not is_variadic
        if is_required and match is not None and match.default is not Parameter.empty:
            matches.append((index, parameter, match.default))
    return matches
