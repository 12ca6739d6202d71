from typing import Any

# These implement `olecache._engine.protocols`, and mirror `olecache._engine.python`.
Store: type[Any]
NativeLoad: type[Any]
MappingCore: type[Any]
Wrapper: type[Any]

def record_fork() -> None: ...
def reset_object_lock(owner: object, /) -> None: ...
