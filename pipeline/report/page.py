"""The parts of a report, and the one offline page that holds them. All text is escaped."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from scenarios.tables import atomic_file

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")

SIMULATED = "These results come from simulated data, and say nothing about any real market."

_STYLE = {
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.edgecolor": "#9aa5b1",
    "axes.labelcolor": "#3a4654",
    "xtick.color": "#55616e",
    "ytick.color": "#55616e",
    "svg.fonttype": "none",
    "svg.hashsalt": "fleetbid",
    "text.parse_math": False,
}


@dataclass(frozen=True)
class Headline:
    label: str
    figure: str
    remark: str = ""


@dataclass(frozen=True)
class Chart:
    caption: str
    svg: str


@dataclass(frozen=True)
class Table:
    """Cells are shown as they are, so format numbers first."""

    caption: str
    rows: pd.DataFrame
    folded: bool = False


@dataclass
class Section:
    """A heading, then paragraphs, charts and tables in the order in which they are added."""

    title: str
    parts: list[str | Chart | Table] = field(default_factory=list)

    def text(self, paragraph: str) -> None:
        self.parts.append(paragraph)

    def table(self, caption: str, rows: pd.DataFrame, *, folded: bool = False) -> None:
        """A `folded` table shows only its caption until that is clicked."""
        self.parts.append(Table(caption, rows, folded))

    @contextmanager
    def chart(
        self, caption: str, rows: int = 1, columns: int = 1, height_in: float = 3.2, **shared: Any
    ) -> Iterator[Any]:
        """Give matplotlib axes to draw on, as `subplots` would."""
        with matplotlib.rc_context(_STYLE):
            figure = Figure(figsize=(9, height_in), layout="constrained")
            yield figure.subplots(rows, columns, **shared)
            svg = io.StringIO()
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        self.parts.append(Chart(caption, svg.getvalue()[svg.getvalue().index("<svg") :]))


def local_time_axis(axes: Any, times: pd.DatetimeIndex) -> None:
    """Label the horizontal axis in the zone of `times`."""
    locator = dates.AutoDateLocator(tz=times.tz)
    axes.xaxis.set_major_locator(locator)
    # For ticks a year, month, day, hour, minute or second apart; and where the next larger starts.
    formats = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    starts = [*formats[:3], "%d %b", *formats[4:]]
    axes.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(
            locator, times.tz, formats, zero_formats=starts, show_offset=False
        )
    )
    axes.set_xlabel(f"Local time ({times.tz})")


def write_page(
    path: str | Path,
    *,
    title: str,
    lead: str,
    headlines: Sequence[Headline],
    sections: Sequence[Section],
    notice: str = "",
) -> None:
    """Write a report. `notice` stands out at the top: say there if the data is simulated."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("page.html").render(
        title=title, lead=lead, headlines=headlines, sections=sections, notice=notice
    )
    with atomic_file(path) as staging:
        staging.write_text(page, encoding="utf-8")
