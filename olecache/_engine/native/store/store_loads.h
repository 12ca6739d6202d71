/* The store's atomic operations on loads and reloads. The caller holds the store's lock.
 *
 * A lookup that misses creates a load. `store_claim_load` makes it the current load of its key, and
 * `store_complete_load` or `store_abort_load` ends it. A write, deletion or clear in between
 * discards the load, so that a value computed from older data is never stored. `protocols.Load`
 * documents the whole life cycle. */
#ifndef OLECACHE_STORE_LOADS_H
#define OLECACHE_STORE_LOADS_H

#include "store/store.h"

Load *store_create_load(Store *store, const LookupKey *lookup, PyObject *stale_value);
PyObject *store_claim_load(Store *store, Load *load, bool count_miss);
int store_begin_reload(Store *store, Load *load, bool is_forced, const Load *replaced_load);
int store_delay_reload(Store *store, Load *load, double seconds, uint32_t reload_failures);
int store_complete_load(Store *store, Load *load, NewEntry *new_entry);
int store_abort_load(Store *store, Load *load, PyObject *error);

#endif
