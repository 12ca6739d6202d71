"""Strings that are hashed into cache keys. Changing a value makes stored results unreachable."""

ATTRIBUTES, CACHE, CACHED_FUNCTION, CLASS, CODE = "attributes", "a cache", "cached", "class", "code"
DECLARED, DESCRIPTOR, FORWARD_REFERENCE, FUNCTION = "declared", "descriptor", "a name", "function"
INT, ITEMS, LIBRARY, MAPPING_PROXY = "int", "items", "library", "mappingproxy"
MEMORYVIEW, METHOD, MOCK, MODULE, NAME = "memoryview", "method", "mock", "module", "name"
PATH, PICKLED, REDUCER, SET, SETTINGS = "path", "reduced", "by a rule", "set", "settings"
FAILED_IMPORT, UNDIGESTIBLE, WRAPPER = "an import that fails", "without contents", "wrapper"
BACK_REFERENCE, OBJECT, REDUCED_STATE = b"again %d", b"object %d %b", b"parts"
PROJECT_ROOT, VERSION_PREFIX, CACHE_ATTRIBUTE_PREFIX = "<project>", "olecache:", "_olecache_"

#: The stored names of olecache's public functions, whichever module defines them now.
PUBLIC_FUNCTION_MODULES = {
    **dict.fromkeys(["advance_clock", "clear_all"], "olecache._for_tests"),
    **dict.fromkeys(["invalidate_tag", "ainvalidate_tag"], "olecache._tagging"),
    **dict.fromkeys(["olecar_cache", "olecar_method"], "olecache._decorators.factory"),
}
#: The stored names of the classes of `introspection.MISSING` and of a call key's placeholders.
MISSING_CLASS = "olecache._memoize.definitions._Missing"
KEY_PART_CLASS = "olecache._engine.signatures.KeyPart"
