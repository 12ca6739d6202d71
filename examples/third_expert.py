"""Adds MRU as a third expert, and plots the weights moving to it on a loop."""

import sys

from matplotlib.figure import Figure

from olecache import OLeCaRCache
from olecache.policies import OLeCaR


class MRU:
    """Evicts the most recently used entry, which is right for a loop that does not fit."""

    def __init__(self):
        self.order = {}

    def insert(self, entry):
        self.order[entry] = None

    def hit(self, entry):
        self.order[entry] = self.order.pop(entry)

    def remove(self, entry):
        del self.order[entry]

    def advise(self):
        return next(reversed(self.order))


mru_policy = OLeCaR(experts=["lru", "lfu", MRU], rate=0.3)

if __name__ == "__main__":
    cache, weight_history = OLeCaRCache(100, policy=mru_policy), []
    for _ in range(400):
        for key in range(150):
            cache.get_or_load(key, str)
        weight_history.append(cache.stats().weights)
    axes = Figure().subplots()
    axes.plot([list(weights.values()) for weights in weight_history], label=list(weight_history[0]))
    axes.set(xlabel="passes over 150 keys, with maxsize 100", ylabel="weight")
    axes.legend()
    axes.figure.savefig(file := sys.argv[-1] if sys.argv[-1].endswith(".png") else "weights.png")
    print(f"MRU's weight is {weight_history[-1]['MRU']:.2f}. The plot is in {file}")
