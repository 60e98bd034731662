"""From rows to a subset: one module for each strategy, and their names."""

from ..._selectors import Selector, resolve_method
from .base import Strategy, SubsetRequest
from .by_selector import BySelector
from .cover import Cover
from .herding import Herding
from .matching import Matching
from .quotas import ByClass
from .targeted import Targeted

__all__ = ["STRATEGIES", "Method", "Strategy", "SubsetRequest", "constrained", "resolve_strategy"]

Method = str | Selector | Strategy
STRATEGIES: dict[str, Strategy] = {"kernel": Cover(), "herding": Herding(), "matching": Matching()}


def resolve_strategy(method: Method, rtol: float | None = None) -> Strategy:
    if isinstance(method, Strategy):
        return method
    if isinstance(method, str) and method in STRATEGIES:
        return STRATEGIES[method]
    return BySelector(resolve_method(method, rtol, also=tuple(STRATEGIES)))


def constrained(strategy: Strategy, request: SubsetRequest) -> Strategy:
    """The strategy, made to respect the request's target and classes."""
    if request.target is not None and not strategy.reads_target:
        # Targeting keeps its rows apart as a cover would, so it needs no cover after it.
        strategy = Targeted(None if isinstance(strategy, Cover) else strategy)
    if request.classes is not None and not strategy.reads_classes:
        strategy = ByClass(strategy)
    return strategy
