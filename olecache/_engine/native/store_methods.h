/* The methods of the store's Python type, specified by `olecache._engine.protocols.Store`. Each is
 * called with the store locked. */
#ifndef OLECACHE_STORE_METHODS_H
#define OLECACHE_STORE_METHODS_H

#include "store/store_loads.h"

typedef PyObject *FastMethod(Store *store, PyObject *const *args, Py_ssize_t count);
typedef PyObject *KeywordMethod(Store *store, PyObject *args, PyObject *kwargs);
typedef PyObject *Method(Store *store, PyObject *argument);

/* store_key_methods.c */
FastMethod method_peek, method_pop, method_remove_by_tag_handle, method_peek_entry,
    method_setdefault, method_lookup, method_lookup_unchecked, method_create_load,
    method_lookup_call, method_make_call_key, method_complete_load;
KeywordMethod method_set, method_claim_load, method_record_request, method_begin_reload;
Method method_record_recursion, method_is_current, method_delay_reload, method_abort_load;

/* store_bulk_methods.c */
KeywordMethod method_clear;
Method method_popitem, method_expire, method_resize, method_items, method_export_entries,
    method_get_basic_stats, method_increment_stat, method_set_insertion_order, method_get_weights,
    method_get_raw_stats, method_drain_trace_events, method_get_loading_keys, method_advance_time,
    method_export_policy_state, method_import_policy_state;

#endif
