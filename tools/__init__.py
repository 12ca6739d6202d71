"""Cross-platform builds and tests on an x86-64 Debian host. The Makefile and .ci run these."""
