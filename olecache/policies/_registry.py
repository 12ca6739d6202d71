"""Validates the `policy` argument, and builds the policy object for a Python store."""

from __future__ import annotations

from olecache._support.lazy_imports import get_import_lock
from olecache.policies._base import Policy
from olecache.policies._config import LFU, LRU, Adaptive, LeCaR, OLeCaR, PolicyChoice

POLICIES_BY_NAME: dict[str, type[PolicyChoice]] = {
    "adaptive": Adaptive, "olecar": OLeCaR, "lecar": LeCaR, "lru": LRU, "lfu": LFU,
}  # fmt: skip
#: The policies that the C engine also implements, and for which LRU's hits are known. They have no
#: options, so a cache's settings hold only the name.
NATIVE_POLICIES = ("adaptive", "lru")


def get_policy_name(choice: PolicyChoice) -> str:
    return next(name for name, cls in POLICIES_BY_NAME.items() if isinstance(choice, cls))


def resolve_policy(policy: object) -> PolicyChoice:
    """Return the policy dataclass for a name or a dataclass instance."""
    if isinstance(policy, str) and policy in POLICIES_BY_NAME:
        return POLICIES_BY_NAME[policy]()
    if isinstance(policy, PolicyChoice):
        return policy
    expected = (
        f"one of {', '.join(map(repr, POLICIES_BY_NAME))} or an instance from olecache.policies"
    )
    if not isinstance(policy, str):
        raise TypeError(f"policy must be {expected}, got {policy!r}")
    raise ValueError(f"unknown policy {policy!r}: expected {expected}")


def validate_policy(policy: object) -> str | PolicyChoice:
    """Return the name of a policy in `NATIVE_POLICIES`, or the dataclass of any other."""
    choice = resolve_policy(policy)
    return next(
        (name for name in NATIVE_POLICIES if type(choice) is POLICIES_BY_NAME[name]), choice
    )


def build_policy(policy: str | PolicyChoice, seed: int) -> Policy:
    """Create a policy. The imports are deferred because the C engine does not need them."""
    with get_import_lock():
        from olecache.policies import _lecar, _lru_lfu, _olecar
        from olecache.policies._adaptive.policy import AdaptivePolicy

    choice = resolve_policy(policy)
    if isinstance(choice, Adaptive):
        return AdaptivePolicy(seed)
    if isinstance(choice, OLeCaR):
        return _olecar.OLeCaRPolicy(seed, choice)
    if isinstance(choice, LeCaR):
        return _lecar.LeCaRPolicy(seed)
    return _lru_lfu.LRUPolicy() if isinstance(choice, LRU) else _lru_lfu.LFUPolicy()
