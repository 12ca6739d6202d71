/* Maps a hash to a bucket by linear hashing (Litwin, 1980), which spreads a rehash over many
 * insertions.
 *
 * After the bucket array doubles, each new bucket is activated by splitting the chain of its buddy
 * bucket in the lower half. Until then the buddy bucket holds the entries of both. */
#ifndef OLECACHE_LINEAR_HASHING_H
#define OLECACHE_LINEAR_HASHING_H

#include "base/common.h"

/* Takes some tens of microseconds, and completes a doubling within few insertions. */
#define SPLITS_PER_INSERT 256

typedef struct {
    uint32_t mask;        /* the number of buckets, a power of two, minus 1 */
    uint32_t last_bucket; /* the highest active bucket */
} BucketIndex;

INLINE uint32_t
index_get_bucket(const BucketIndex *index, Py_hash_t hash)
{
    uint32_t bucket = mix_hash(hash) & index->mask;
    return UNLIKELY(bucket > index->last_bucket) ? bucket & index->mask >> 1 : bucket;
}

INLINE bool
index_is_growing(const BucketIndex *index)
{
    return index->last_bucket != index->mask;
}

#endif
