"""Errors that name the option at fault."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager


class OptionError(ValueError):
    """An invalid option.

    Args:
        key: The option's path, such as "outputs.gap.regex".
        message: What is wrong, and how to fix it.
    """

    def __init__(self, key: str, message: str) -> None:
        super().__init__(key, message)
        self.key, self.message = key, message

    def __str__(self) -> str:
        return f"{self.key}: {self.message}"


class NotFoundError(ValueError):
    """A text does not contain the output at all."""


@contextmanager
def within(key: str) -> Iterator[None]:
    """Attribute the errors raised inside to an option, or to a table of options."""
    try:
        yield
    except OptionError as error:
        raise OptionError(f"{key}.{error.key}", error.message) from None
    except (ValueError, TypeError) as error:
        raise OptionError(key, str(error)) from None


def expect(is_valid: object, key: str, value: object, expected: str) -> None:
    """Refuse an option's value unless it is valid.

    Args:
        is_valid: Whether it is.
        key: The option.
        value: Its value.
        expected: Completes the sentence "Give ...".
    """
    if not is_valid:
        raise OptionError(key, f"it is {value!r:.100}. Give {expected}.")


def refuse_unknown_keys(keys: Iterable[str], known: Collection[str]) -> None:
    """Refuse a key that would otherwise be ignored."""
    for key in keys:
        if key not in known:
            raise OptionError(key, f"there is no such key. {did_you_mean(key, known)}")


def did_you_mean(given: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the closest known name, or else all of them."""
    known = list(known)
    by_lower = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(str(given).lower(), by_lower, 1, 0.7):
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Use one of {known!s:.400}." if known else "There are none."
