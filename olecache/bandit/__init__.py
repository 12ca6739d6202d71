"""EXP4 and EXP4-DFDC: bandit algorithms that learn which expert's advice to follow.

The algorithms are those of Yusuf, Stebliankin, Vietri and Narasimhan, "Cache Replacement as a MAB
with Delayed Feedback and Decaying Costs". This package is independent of the caches.
"""

from olecache.bandit._bounds import optimal_rate, regret_bound
from olecache.bandit._exp4 import Decision, Exp4, Exp4DFDC

__all__ = ["Decision", "Exp4", "Exp4DFDC", "optimal_rate", "regret_bound"]

# The module path that pickles store.
Decision.__module__ = Exp4.__module__ = Exp4DFDC.__module__ = __name__
