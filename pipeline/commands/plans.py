"""Commands that solve the aggregator model."""

import typer

app = typer.Typer()
