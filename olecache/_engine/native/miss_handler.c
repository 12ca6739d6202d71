/* The fast path of a miss. Mirrors `olecache._loading.single_flight`:
 *
 *   1. Compute the tag handle, if the function has tags.
 *   2. Claim the key, which makes the caller's load its current load.
 *   3. Call the loader, without the store's lock.
 *   4. Complete the load, which stores the value, evicts as needed and wakes the waiters. If any
 *      step raises, abort the load instead.
 *
 * Every other case, such as waiting for another caller's load or reloading a stale entry, is
 * delegated to the Python `WrapperHooks`. So is everything that concerns tags, after step 1. */
#include "miss_handler.h"

#include "base/stack_guard.h"
#include "store/fast_miss.h"

/* Call the `WrapperHooks` method `hook`. The caller leaves `args[0]` free for the hooks object. */
static PyObject *
call_hook(CachedFunction *function, const ModuleState *module_state, ObjectId hook,
          PyObject **args, size_t count, PyObject *kwnames)
{
    if (!function->hooks) {
        PyObject *name = module_state->objects[GET_LOADER_HOOKS_NAME];
        function->hooks = PyObject_CallMethodOneArg(function->mapping, name, function->loader);
    }
    args[0] = function->hooks;
    return args[0] ? PyObject_VectorcallMethod(module_state->objects[hook], args, count, kwnames)
                   : NULL;
}

/* Let Python handle the whole miss, passing `(store, caller_load, *args, **kwargs)`. Steals the
 * reference to `caller_load`. */
static NOINLINE PyObject *
delegate_miss(CachedFunction *function, Store *store, Load *caller_load,
              PyObject *const *args, size_t nargsf, PyObject *kwnames)
{
    Py_ssize_t count = PyVectorcall_NARGS(nargsf);
    Py_ssize_t total = count + (kwnames ? PyTuple_GET_SIZE(kwnames) : 0);
    PyObject **hook_args = resize_array(NULL, (size_t)total + 3, sizeof *hook_args), *result = NULL;
    if (hook_args) {
        hook_args[1] = (PyObject *)store;
        hook_args[2] = (PyObject *)caller_load;
        for (Py_ssize_t i = 0; i < total; i++) {
            hook_args[i + 3] = args[i];
        }
        result = call_hook(function, store->module_state, HANDLE_SLOW_MISS_NAME, hook_args,
                           (size_t)count + 3, kwnames);
        free_array(hook_args);
    }
    Py_DECREF(caller_load);
    return result;
}

/* Record the call's keyword names in `keyword_sets`, unless they are there. */
static NOINLINE int
record_keywords(CachedFunction *function, Store *store, PyObject *kwnames)
{
    int is_recorded = function->keyword_sets ? PySet_Contains(function->keyword_sets, kwnames) : 1;
    if (is_recorded != 0) {
        return is_recorded;
    }
    PyObject *args[] = {NULL, (PyObject *)store, kwnames};
    PyObject *result =
        call_hook(function, store->module_state, RECORD_KEYWORDS_NAME, args, 3, NULL);
    Py_XDECREF(result);
    return result ? 0 : -1;
}

/* Set `load->tag_handle` from `tags`, the result of the tags function (NULL if it raised). Steals
 * the reference to `tags`. */
static NOINLINE int
set_tag_handle(Store *store, Load *load, PyObject *tags)
{
    if (!tags) {
        return -1;
    }
    PyObject *hash = PyLong_FromSsize_t(load->hash);
    PyObject *args[] = {(PyObject *)store, load->key, hash, tags};
    load->tag_handle =
        hash ? PyObject_Vectorcall(store->module_state->objects[MAKE_TAG_HANDLE], args, 4, NULL)
             : NULL;
    Py_XDECREF(hash);
    Py_DECREF(tags);
    return load->tag_handle ? 0 : -1;
}

/* Prepare a claimed load for its call, and set `*start_time` for `cost="time"`. */
static NOINLINE int
begin_call(CachedFunction *function, Store *store, Load *load, double *start_time)
{
    PyObject *args[] = {NULL, (PyObject *)store, (PyObject *)load};
    PyObject *time =
        store->module_state->flags[COLLECTS_TAGS]
            ? call_hook(function, store->module_state, BEGIN_FAST_MISS_NAME, args, 3, NULL)
        : function->cost_timer ? call_user_code(function->cost_timer, NULL, 0, NULL)
                               : PyFloat_FromDouble(0);
    return store_convert_number(store, time, VALIDATE_TIME, start_time);
}

static NOINLINE int
complete_in_python(CachedFunction *function, Store *store, Load *load, PyObject *value,
                   double start_time)
{
    PyObject *time = PyFloat_FromDouble(start_time);
    PyObject *args[] = {NULL, (PyObject *)store, (PyObject *)load, value, time};
    PyObject *result =
        time ? call_hook(function, store->module_state, FINISH_FAST_MISS_NAME, args, 5, NULL)
             : NULL;
    Py_XDECREF(time);
    Py_XDECREF(result);
    return result ? 0 : -1;
}

static NOINLINE int
complete_load_slow(CachedFunction *function, Store *store, Load *load, PyObject *value)
{
    NewEntry new_entry = NEW_ENTRY(value);
    if (function->cost &&
        store_convert_number(store, call_user_code(function->cost, &value, 1, NULL), VALIDATE_COST,
                             &new_entry.cost) < 0) {
        return -1;
    }
    int status;
    LOCK(store);
    status = store_complete_load(store, load, &new_entry);
    UNLOCK();
    return status;
}

/* Returns a negative number on error. */
INLINE int
complete_load(CachedFunction *function, Store *store, Load *load, PyObject *value,
              double start_time)
{
    const PyAsyncMethods *as_async = Py_TYPE(value)->tp_as_async;
    /* Python handles tags, converts a duration to a cost, and checks awaitables and iterators. */
    if (UNLIKELY(store->module_state->flags[COLLECTS_TAGS] || function->cost_timer ||
                 (as_async && (as_async->am_await || as_async->am_anext)) ||
                 (Py_TYPE(value)->tp_iternext && PyIter_Check(value)))) {
        return complete_in_python(function, store, load, value, start_time);
    }
    int status = 0;
    if (!function->cost) {
        LOCK(store);
        status = store_try_fast_complete(store, load, value);
        UNLOCK();
    }
    return status ? status : complete_load_slow(function, store, load, value);
}

/* Abort `caller_load` with the current exception, which remains set. */
static NOINLINE void
abort_with_current_error(CachedFunction *function, Store *store, Load *caller_load)
{
    PyObject *error = fetch_error();
    /* A waiter may have started an additional call, and a tag collector must be closed. */
    if (caller_load->wakeup_locks || store->module_state->flags[COLLECTS_TAGS]) {
        PyObject *args[] = {NULL, (PyObject *)store, (PyObject *)caller_load, error};
        PyObject *result =
            call_hook(function, store->module_state, FAIL_FAST_MISS_NAME, args, 4, NULL);
        if (result) {
            Py_DECREF(result);
            restore_error(error);
            return;
        }
        PyObject *original_error = error;
        error = fetch_error();
        PyException_SetContext(error, original_error);
    }
    int status;
    LOCK(store);
    status = store_abort_load(store, caller_load, error);
    UNLOCK();
    if (status < 0) { /* chain the new exception, as an `except` block would */
        PyObject *original_error = error;
        error = fetch_error();
        PyException_SetContext(error, original_error);
    }
    restore_error(error);
}

/* Keep this stack frame small: a recursive cached function has one per level of recursion. */
INLINE PyObject *
run_miss(CachedFunction *function, Store *store, Load *caller_load, PyObject *const *args,
         size_t nargsf, PyObject *kwnames, uint64_t version)
{
    ModuleState *module_state = store->module_state;
    int must_poll = store_watches_tiers(store) ? store_check_watched_tiers(store) : 0;
    if (UNLIKELY(must_poll >= 0 &&
                 (must_poll || !function->has_fast_misses || caller_load->stale_value))) {
        return delegate_miss(function, store, caller_load, args, nargsf, kwnames);
    }
    if (must_poll < 0 ||
        (UNLIKELY(function->tags) &&
         set_tag_handle(store, caller_load, call_user_code(function->tags, args, nargsf, kwnames)) <
             0)) {
        Py_DECREF(caller_load);
        return NULL;
    }
    PyObject *result;
    LOCK(store);
    result = store_try_fast_claim(store, caller_load, version)
                 ? Py_NewRef(caller_load)
                 : store_claim_load(store, caller_load, true);
    UNLOCK();
    /* `result` is the caller's load (it is the leader), another load, a value, or NULL. */
    if (result == (PyObject *)caller_load) {
        double start_time = 0;
        Py_CLEAR(result);
        if ((!kwnames || record_keywords(function, store, kwnames) >= 0) &&
            (!UNLIKELY(module_state->flags[COLLECTS_TAGS] || function->cost_timer) ||
             begin_call(function, store, caller_load, &start_time) == 0)) {
            result = call_user_code(function->loader, args, nargsf, kwnames);
        }
        if (result && complete_load(function, store, caller_load, result, start_time) < 0) {
            Py_CLEAR(result);
        }
    }
    else if (result && has_exact_type(module_state, LOAD_TYPE, result)) { /* must wait */
        Py_DECREF(result);
        return delegate_miss(function, store, caller_load, args, nargsf, kwnames);
    }
    if (UNLIKELY(!result)) {
        abort_with_current_error(function, store, caller_load);
    }
    load_recycle(module_state, caller_load);
    return result;
}

PyObject *
handle_miss(CachedFunction *function, Store *store, Load *caller_load, PyObject *const *args,
            size_t nargsf, PyObject *kwnames, uint64_t version)
{
    ModuleState *module_state = store->module_state;
    if (UNLIKELY(stack_guard_enter(&module_state->miss_depth) < 0)) {
        Py_DECREF(caller_load);
        return NULL;
    }
    PyObject *result = run_miss(function, store, caller_load, args, nargsf, kwnames, version);
    stack_guard_leave(&module_state->miss_depth);
    return result;
}
