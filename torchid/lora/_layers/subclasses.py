"""Give one of PEFT's objects our own methods, where PEFT has no hook for them."""

from functools import cache
from typing import Any


class Mixin:
    """An object that has taken this on can still be pickled and copied."""

    _stock_class: type
    _mixin: type

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _blank, (self._mixin, self._stock_class), self.__getstate__()


def extend(target: Any, mixin: type) -> None:
    if not isinstance(target, mixin):
        stock: type = type(target)
        target.__class__ = subclass(mixin, stock)


@cache
def subclass(mixin: type, stock: type) -> type:
    return type(stock.__name__, (mixin, stock), {"_stock_class": stock, "_mixin": mixin})


def _blank(mixin: type, stock: type) -> Any:
    return object.__new__(subclass(mixin, stock))
