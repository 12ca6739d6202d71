/* Resizable arrays. On Linux, resizing a large array does not copy its contents. */
#ifndef OLECACHE_ARRAYS_H
#define OLECACHE_ARRAYS_H

#include "base/common.h"

/* Resize `array`, or allocate one if `array` is NULL. On failure, returns NULL with MemoryError set
 * and leaves `array` intact. */
void *resize_array(void *array, size_t count, size_t item_size);
void free_array(void *array);

#endif
