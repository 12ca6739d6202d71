"""The trace readers, which convert the bytes of a file to batches of requests."""
