"""`batch=`: each item of one parameter is cached under its own key.

The items that miss are loaded together, by the same rules as the mappings' `get_or_load_many`.
"""

from __future__ import annotations

import functools
import inspect
import itertools
import operator
import os
import sys
from collections.abc import Iterable, Mapping, Sized
from hashlib import sha256
from typing import TYPE_CHECKING, Any

from olecache._loading import run_steps_async, single_flight
from olecache._loading.cached_function import Args, CachedFunction, Kwargs
from olecache._loading.outcomes import CallerOnlyResult
from olecache._loading.steps import Steps
from olecache._loading.sync.driver import run_steps_sync
from olecache._memoize.execution import UnstorableError, run_in_thread
from olecache._memoize.key_builder import Invocation, Key
from olecache._memoize.manifest.audit import find_callers
from olecache._memoize.manifest.entries import FILE, Entries, Manifest
from olecache._memoize.wrapper import INVALID, MemoizeMethods
from olecache._stats.entry_info import EntryInfo

if TYPE_CHECKING:
    from olecache._memoize.options import Options

#: Each item is stored with its own copy of the entries that all share.
_MAX_MANIFEST_ENTRIES = 5_000_000


class _Batch:
    """One call of a batched function."""

    def __init__(self, common: Invocation, items: list[Any], keys: list[Key]) -> None:
        #: `common` is the call with an empty batch.
        self.common, self.keys, self.items = common, keys, dict(zip(keys, items, strict=True))
        self.results: dict[Key, Any] = {}
        self.computed_results: list[Any] = []


class BatchMethods(MemoizeMethods):
    def __init__(self, func: Any, options: Options) -> None:
        super().__init__(func, options)
        self._name, signature = str(options.batch), inspect.signature(func)
        parameter = signature.parameters.get(self._name)
        if parameter is None or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            raise ValueError(
                f"batch must name a parameter that takes a sequence, but it is {self._name!r} and "
                f"the parameters are {signature}"
            )
        if self._name in options.ignore:
            raise ValueError(f"{self._name!r} cannot be in both batch= and ignore=")
        is_positional = parameter.kind is not parameter.KEYWORD_ONLY
        self._index = list(signature.parameters).index(self._name) if is_positional else sys.maxsize
        self._default = () if parameter.default is parameter.empty else (parameter.default,)

    # Arguments and keys

    def _get_items(self, args: Args, kwargs: Kwargs) -> list[Any]:
        fallback = (kwargs[self._name],) if self._name in kwargs else self._default
        if not (found := args[self._index : self._index + 1] or fallback):
            raise TypeError(f"{self._key_builder.display_name}() is missing {self._name!r}")
        if not isinstance(found[0], Iterable) or _is_ambiguous(found[0]):
            raise TypeError(f"{self._name} must be a sequence, not {type(found[0]).__name__}")
        return list(found[0])

    def _replace_items(self, args: Args, kwargs: Kwargs, items: list[Any]) -> tuple[Args, Kwargs]:
        if self._index < len(args):
            return (*args[: self._index], items, *args[self._index + 1 :]), kwargs
        return args, {**kwargs, self._name: items}

    def _make_invocation(self, args: Args, kwargs: Kwargs, items: list[Any]) -> Invocation:
        return self._find_invocations(*self._replace_items(args, kwargs, items))[0]

    def _make_batch(self, common: Invocation, items: list[Any]) -> _Batch:
        """A key's digest covers the cache and the version too, so it serves as the entry's id."""
        name_id, version = self._region.scope.name_id if self._region else b"", common.key.version
        prefix = name_id + common.key.digests + version.encode()
        string_type = str if self._options.key is None else None

        def encode_item(item: Any) -> bytes:
            """The first byte is one that no string's encoding contains."""
            key = self._make_invocation(common.args, common.kwargs, [item]).key
            return b"\xff" + key.digests + key.version.encode()

        encoded_items = (
            item.encode("utf-8", "surrogatepass")
            if type(item) is string_type
            else encode_item(item)
            for item in items
        )
        # `Key()` takes twice as long as `tuple.__new__`.
        keys = [tuple.__new__(Key, (sha256(prefix + e).digest(), version)) for e in encoded_items]
        return _Batch(common, items, keys)

    def _make_item_invocation(self, batch: _Batch, key: Key) -> Invocation:
        invocation = batch.common.with_key(key)
        arguments = self._replace_items(invocation.args, invocation.kwargs, [batch.items[key]])
        invocation.args, invocation.kwargs = arguments
        return invocation

    def _validate_values(self, value: Any, item_count: int) -> list[Any]:
        is_sequence = isinstance(value, Sized) and not _is_ambiguous(value)
        if not is_sequence or len(value) != item_count:
            actual = f"{len(value)} results" if is_sequence else f"a {type(value).__name__}"
            raise ValueError(
                f"{self._key_builder.display_name} must return a sequence with one result for each "
                f"of the {item_count} items in {self._name!r}, but it returned {actual}"
            )
        # A row of a tensor would pickle the whole tensor's storage.
        is_tensor = isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))
        return [row.clone() for row in value] if is_tensor else list(value)

    # Calls

    def _call_sync(self, args: Args, kwargs: Kwargs, *, is_retry: bool = False) -> Any:
        if not (items := self._get_items(args, kwargs)):
            return []
        args, kwargs = self._replace_items(args, kwargs, items)
        if is_retry:
            self.cache_invalidate(*args, **kwargs)
        if (batch := self._read_batch(args, kwargs, items)) is None:
            return self._validate_values(self._call_directly(args, kwargs), len(items))
        run_steps_sync(self._load_missing(batch))
        return self._unwrap_batch(batch) or self._call_sync(args, kwargs, is_retry=True)

    async def _call_async(self, args: Args, kwargs: Kwargs, *, is_retry: bool = False) -> Any:
        if not (items := self._get_items(args, kwargs)):
            return []
        args, kwargs = self._replace_items(args, kwargs, items)
        if is_retry:
            await self.cache_ainvalidate(*args, **kwargs)
        if (batch := await run_in_thread(self._read_batch, args, kwargs, items)) is None:
            return self._validate_values(await self._call_directly(args, kwargs), len(items))
        await run_steps_async(self._load_missing(batch))
        values = await run_in_thread(self._unwrap_batch, batch)
        return values or await self._call_async(args, kwargs, is_retry=True)

    def _read_batch(self, args: Args, kwargs: Kwargs, items: list[Any]) -> _Batch | None:
        """Return the batch with its stored results, or None if the call has to run uncached."""
        if (common := self._build_invocation(*self._replace_items(args, kwargs, []), None)) is None:
            return None
        common.callers, batch = find_callers(self._function), self._make_batch(common, items)
        for key in batch.items if self._function.has_volatile_results else ():
            self._remove_invalid_entry(key, common.start_tick)
        if self._region is not None:
            store, keys = self._local_store, list(batch.items)
            if len(store):
                keys = [key for key in keys if store.peek(key, hash(key), None) is None]
            # Creating a local entry takes longer than reading the tier again.
            batch.results = self._region.read_batch(keys) if keys else {}
        return batch

    def _load_missing(self, batch: _Batch) -> Steps[None]:
        if len(batch.results) == len(batch.items):
            return
        keys = [key for key in batch.items if key not in batch.results]
        single, store = self.cached_function, self._local_store
        load = functools.partial(
            self._load_items_async if single.is_async else self._load_items, batch
        )
        loader = CachedFunction(load, single.options, single.tier_adapter, single.is_async, store)
        get_tags: Any = single.options.tags
        batch.results |= yield from single_flight.load_many(
            loader,
            store,
            keys,
            get_tags and (lambda key: get_tags(self._make_item_invocation(batch, key))),
        )
        for result in batch.computed_results:
            yield from self._record_stored_result(batch.common, result)

    def _load_items(self, batch: _Batch, keys: list[Key]) -> dict[Key, Any]:
        invocation, pickle_results = self._prepare_load(batch, keys)
        return self._map_results(keys, self._runner.run(invocation, pickle_results))

    async def _load_items_async(self, batch: _Batch, keys: list[Key]) -> dict[Key, Any]:
        invocation, pickle_results = await run_in_thread(self._prepare_load, batch, keys)
        return self._map_results(keys, await self._runner.run_async(invocation, pickle_results))

    def _prepare_load(self, batch: _Batch, keys: list[Key]) -> tuple[Invocation, Any]:
        """Return the call with the items of `keys`, and the function that pickles its results."""
        args, kwargs, items = batch.common.args, batch.common.kwargs, [batch.items[k] for k in keys]
        invocation = self._make_invocation(args, kwargs, list(items))
        invocation.callers = batch.common.callers
        is_current = self._make_batch(self._make_invocation(args, kwargs, []), items).keys == keys

        def pickle_results(value: Any, manifest: Manifest, _invocation: Invocation) -> list[Any]:
            values = self._validate_values(value, len(items))
            if manifest.generator_states or not is_current:
                cause = "advanced a random generator" if is_current else "got changed arguments"
                name = self._key_builder.display_name
                raise UnstorableError(cause, f"{name} {cause}, so its batch is not stored")
            manifests = _split_manifest(manifest, items)
            pickle_result = functools.partial(
                self._runner.pickle_result, invocation=invocation, may_split=False
            )
            batch.computed_results = list(map(pickle_result, values, manifests))
            return batch.computed_results

        return invocation, pickle_results

    def _map_results(self, keys: list[Key], results: Any) -> dict[Key, Any]:
        if type(results) is CallerOnlyResult:
            results = map(CallerOnlyResult, self._validate_values(results.value, len(keys)))
        return dict(zip(keys, results, strict=True))

    def _unwrap_batch(self, batch: _Batch) -> list[Any] | None:
        """Return None if a result has turned out to be invalid."""
        unwrap, common, results = self._unwrap_result, batch.common, batch.results
        values = [unwrap(common, results[key]) for key in batch.keys]
        return None if any(map(operator.is_, values, itertools.repeat(INVALID))) else values

    # The `cache_` methods

    def _find_batch(self, args: Args, kwargs: Kwargs) -> _Batch:
        items = self._get_items(args, kwargs)
        return self._make_batch(self._make_invocation(args, kwargs, []), items)

    def _check_call(self, args: Args, kwargs: Kwargs) -> tuple[bool, Invocation]:
        """Return whether every item would hit, and the invocation of one that would not."""
        batch = self._find_batch(args, kwargs)
        invocations = map(batch.common.with_key, batch.items)
        missing = next((call for call in invocations if not self._has_result(call)), None)
        return missing is None, missing or batch.common

    def _inspect_call(self, args: Args, kwargs: Kwargs) -> EntryInfo | None:
        """Combine the entries of the items, or return None unless every item has one."""
        batch = self._find_batch(args, kwargs)
        entries = list(
            filter(None, map(self._inspect_entry, map(batch.common.with_key, batch.keys)))
        )
        if not entries or len(entries) < len(batch.keys):
            return None
        times_left = (entry.time_left for entry in entries if entry.time_left is not None)
        return EntryInfo(
            [entry.value.load() for entry in entries],
            min(times_left, default=None),
            any(entry.is_stale for entry in entries),
            frozenset[str]().union(*(entry.tags for entry in entries)),
        )

    def _invalidate_entry(self, args: Args, kwargs: Kwargs) -> Steps[bool]:
        batch = self._find_batch(args, kwargs)
        return self._delete_entries(list(map(batch.common.with_key, batch.items)))

    def _set_entry(self, value: Any, args: Args, kwargs: Kwargs) -> Steps[None]:
        if self._is_uncached or self.cached_function.is_bypassed():
            yield from self._invalidate_entry(args, kwargs)
            return
        batch = self._find_batch(args, kwargs)
        values = self._validate_values(value, len(batch.keys))
        for key, item_value in zip(batch.keys, values, strict=True):
            invocation = self._make_invocation(args, kwargs, [batch.items[key]]).with_key(key)
            result = self._runner.pickle_assigned_result(item_value, invocation)
            yield from self._store_result(invocation, result)

    def cache_refresh(self, /, *args: Any, **kwargs: Any) -> Any:
        """Invalidate every item, and then compute, store and return the results."""
        return self._call_sync(args, kwargs, is_retry=True)

    async def _refresh_async(self, /, *args: Any, **kwargs: Any) -> Any:
        """Invalidate every item, and then compute, store and return the results."""
        return await self._call_async(args, kwargs, is_retry=True)


def _is_ambiguous(value: Any) -> bool:
    """Return whether iterating over `value` gives characters, keys or columns, and not items."""
    return isinstance(value, (str, bytes, Mapping, set, frozenset)) or hasattr(value, "columns")


def _split_manifest(manifest: Manifest, items: list[Any]) -> list[Manifest]:
    """Return a manifest for each item. A file belongs to one item if it names it exclusively."""
    names = [os.path.normpath(i) if isinstance(i, (str, os.PathLike)) else None for i in items]
    item_entries: dict[Any, Entries] = {name: {} for name in names if name and "." in name}
    shared_entries: Entries = {}
    exclusive_paths = manifest.find_exclusive_paths() if item_entries else set()
    for key, state in manifest.entries.items():
        candidates = (
            (key[1], os.path.basename(key[1]))
            if key[0] == FILE and key[1] in exclusive_paths
            else ()
        )
        owners = [item_entries[name] for name in candidates if name in item_entries]
        for entries in owners or [shared_entries]:
            entries[key] = state
    if len(shared_entries) * len(items) > _MAX_MANIFEST_ENTRIES:
        raise UnstorableError(
            "batch manifest",
            f"a batch is not stored, since each of its {len(items):,} items depends on "
            f"{len(shared_entries):,} files. Pass smaller batches",
        )
    manifests = []
    for name in names:
        entries = shared_entries | item_entries[name] if item_entries.get(name) else shared_entries
        manifests.append(Manifest(entries, manifest.created_at))
        manifests[-1].validated_at = manifest.validated_at
    return manifests
