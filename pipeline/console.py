"""Progress on standard error, and summaries on standard output."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic

from rich.console import Console
from rich.table import Table

_SECONDS_BETWEEN_LINES = 5


def _console(*, stderr: bool = False) -> Console:
    # Without markup, a user's text is never read as formatting.
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(text: str) -> None:
    """Print a result."""
    _console().print(text)


def note(text: str) -> None:
    """Print a remark on the work under way."""
    _console(stderr=True).print(text)


def say_table(title: str, rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> None:
    """Print rows of a label and its figures."""
    table = Table(box=None, show_header=bool(header), padding=(0, 0, 0, 2))
    for at in range(len(header or rows[0])):
        table.add_column(header[at] if header else "", justify="right" if at else "left")
    for row in rows:
        table.add_row(*row)
    say(title)
    _console().print(table)


@contextmanager
def progress(title: str) -> Iterator[Callable[[str], None]]:
    """Give a function that shows the latest state: live in a terminal, else a line now and then."""
    console = _console(stderr=True)
    if console.is_terminal:
        from rich.text import Text

        with console.status(Text(title)) as status:
            yield lambda state: status.update(Text(f"{title}: {state}"))
        return
    shown = -float("inf")

    def show(state: str) -> None:
        nonlocal shown
        if monotonic() - shown >= _SECONDS_BETWEEN_LINES:
            console.print(f"{title}: {state}")
            shown = monotonic()

    yield show
