"""The step driver, reload scheduler and function wrapper for threads."""
