"""Names as people spell them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """Letters and digits alone, in lower case: `Load (kW)` and `load_kw` have the same key."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def bare_key(name: str) -> str:
    """The key of a name without what it has in brackets."""
    return name_key(_BRACKETS.sub("", unicodedata.normalize("NFKC", name)))


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence to append to a message; empty if nothing comes near."""
    by_key = {name_key(candidate): candidate for candidate in known if candidate}
    nearest = difflib.get_close_matches(name_key(name), by_key, n=1, cutoff=0.7)
    return f". Did you mean {by_key[nearest[0]]}?" if nearest else ""


def quoted(cell: object) -> str:
    """A cell for a message: short, and with no control character."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
