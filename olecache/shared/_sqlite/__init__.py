"""The SQLite backend.

backend      the operations of `Backend`
schema       format 2: its tables, and the rule for a valid entry
procedures   each write, as one SQL statement
database     connections, lock retries, and recovery from a damaged or replaced file
blobs        large values, as files beside the database
eviction     keeps the database and the blobs within the sizes in `limits`
migration    from format 1
admin        `olecache store`
"""
