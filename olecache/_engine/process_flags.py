"""Process-wide flags that the hot paths of both engines test with one memory read."""

#: The C engine keeps a pointer to the buffer, so it must never be resized.
flags = bytearray(2)
#: Set at the first use of a tag. From then on, every load collects the tags of what it reads.
COLLECTS_TAGS = 0
#: Set while any thread or task may be bypassing the caches.
MAY_BYPASS = 1
