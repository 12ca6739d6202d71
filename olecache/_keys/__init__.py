"""Cache keys built from the arguments of a call."""
