"""The Python engine: the reference implementation, part of which the C engine mirrors.

The store is built in layers: `table` (entries and loads), `store_state` (consistent updates),
`transaction` (locking), `store_loads` and `store` (the operations of the `Store` protocol).
"""
