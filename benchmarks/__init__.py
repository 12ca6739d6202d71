"""Measurements. `docs/benchmarks.md` gives each command, its method and its results."""
