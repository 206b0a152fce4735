"""What a user can say about a file that does not say it itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from scenarios.errors import InputError

_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "repeated_hour": ("first", "second"),
}
KEYS = (*_CHOICES, "encoding")


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """Settles what is ambiguous in a table. Whatever is None must follow from the table.

    Attributes:
        date_order: `dmy`, `mdy` or `ymd`, for a date such as 01/02/2024.
        decimal: `point` or `comma`, for a number such as 1.234.
        repeated_hour: `first` or `second`, for a time in the hour that autumn repeats.
        encoding: The code page of a file that is not Unicode, such as `cp1251`.
        set_in: Where the user sets these, for messages: a file's name, or `options`.
    """

    date_order: str | None = None
    decimal: str | None = None
    repeated_hour: str | None = None
    encoding: str | None = None
    set_in: str | None = None

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in (None, *choices):
                raise InputError(f"{self._name(key)} is {value!r}; use {' or '.join(choices)}")
        try:
            "a".encode(self.encoding or "ascii")
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"{self._name('encoding')} is {self.encoding!r}; use a name such as cp1252"
            ) from None

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], file_name: str) -> Self:
        """Take the conventions from among the keys of a folder's own description."""
        given = {key: str(keys[key]).strip().lower() for key in KEYS if keys.get(key) is not None}
        return cls(**given, set_in=file_name)

    def advice(self, key: str, values: str, otherwise: str) -> str:
        """The sentence that tells how to settle `key`."""
        if self.set_in is None:
            return otherwise[0].upper() + otherwise[1:]
        verb, link = ("Give", " ") if self.set_in == "options" else ("Set", " to ")
        return f"{verb} {self._name(key)}{link}{values}, or {otherwise}"

    def _name(self, key: str) -> str:
        if self.set_in == "options":
            return "--" + key.replace("_", "-")
        return f"{key} in {self.set_in}" if self.set_in else key
