"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

SetFolder = Annotated[Path, typer.Argument(metavar="SET", help="A scenario set's folder.")]
OutFolder = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]
OutFile = Annotated[Path, typer.Option("--out", metavar="FILE", help="The file to write.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a parameter; may be repeated."),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run independent work on this Dask cluster."),
]
