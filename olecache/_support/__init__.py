"""Helpers for every layer: validation, locks, lazy imports, optional dependencies and logging."""
