"""`olecar_cache` and `olecar_method`: wrappers, method binding, `cache_*` methods and stubs."""
