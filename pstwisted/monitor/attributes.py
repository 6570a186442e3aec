"""Keeping instances compact when their attributes have defaults in the class."""

from inspect import get_annotations
from typing import TypeVar

_T = TypeVar("_T", bound=type)


def reserve_attributes(kind: _T) -> _T:
    """If the class is ours, set each attribute that has a default on an instance, and drop that.

    CPython keeps room in a class's instances only for the names that the first 30 of them set. An
    instance that sets any other gets a dict of its own, and all its attributes become slower.
    """
    ours = [base for base in kind.__mro__ if base.__module__.startswith("pstwisted.")]
    if kind in ours:
        hints = (hint for base in ours for hint in get_annotations(base).items())
        constants = {name for name, hint in hints if "ClassVar" in str(hint)}
        sample: object = object.__new__(kind)
        for name, default in (each for base in ours for each in vars(base).items()):
            is_plain = isinstance(default, int | bytes | str | tuple | None)
            if is_plain and not (name in constants or name.startswith("__")):
                setattr(sample, name, default)
    return kind
