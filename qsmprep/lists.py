"""Lists: parted into groups, and kept short enough for a message."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)

_MOST_NAMED = 5


def grouped(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def first_few(texts: Iterable[str]) -> list[str]:
    """Each once, and then how many more there are."""
    distinct = list(dict.fromkeys(texts))
    more = len(distinct) - _MOST_NAMED
    return [*distinct[:_MOST_NAMED], f"and {more} more"] if more > 1 else distinct


def few_named(names: Iterable[str], between: str = ", ") -> str:
    return between.join(first_few(names))


def quoted(names: Iterable[str]) -> str:
    return few_named(f'"{name}"' for name in names)
