"""A minimal random number generator, implemented in both engines so that they evict alike."""

from __future__ import annotations

# Knuth's 64-bit linear congruential generator. Only the high half of its state is used.
_MULTIPLIER = 6364136223846793005
_INCREMENT = 1442695040888963407
_MASK = 2**64 - 1


class Random:
    __slots__ = ("_state",)

    def __init__(self, seed: int) -> None:
        self._state = (seed * 0x9E3779B97F4A7C15 + 1) & _MASK

    def next_below(self, limit: int) -> int:
        """Return an integer in [0, limit). `limit` must be at most 2**32."""
        self._state = state = (self._state * _MULTIPLIER + _INCREMENT) & _MASK
        return (state >> 32) * limit >> 32

    def next_fraction(self) -> float:
        """Return a float in [0, 1)."""
        self._state = state = (self._state * _MULTIPLIER + _INCREMENT) & _MASK
        return (state >> 32) * 2.0**-32
