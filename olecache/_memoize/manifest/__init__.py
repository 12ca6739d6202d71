"""The manifest of a result: the dependencies that are validated at each hit, beside the cache key.

entries      the manifest, its stored format and its validation
builder      building the manifest of a call that has returned
recorder     what a running call has read, written and listed
audit        the audit hook, which reports file accesses to the recorders
named_paths  the files, globs and directories that a call's strings name
functions    the memoized functions of this process, and their generations
"""
