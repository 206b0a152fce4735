"""The error for input that cannot be used."""

from collections.abc import Iterable
from itertools import islice


class InputError(ValueError):
    """Bad input. The message names the file, row, column and cause, as far as they apply."""


def first_few(items: Iterable[object], limit: int = 5) -> str:
    """List some offenders for a message, without flooding it."""
    shown = [str(item) for item in islice(items, limit + 1)]
    return ", ".join(shown[:limit]) + (" and more" if len(shown) > limit else "")
