from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def run_import(fleetbid):
    """Run an import in an empty folder, on a file that holds `text`."""

    def run(kind, text, *options, name="export.csv", out="out.csv"):
        Path(name).write_text(text, encoding="utf-8")
        return fleetbid("import", kind, name, "--out", out, *options)

    return run


@pytest.fixture
def imported(run_import):
    """The table that a successful import wrote, as plain pandas reads it."""

    def run(*arguments, out="out.csv", **keywords):
        result = run_import(*arguments, out=out, **keywords)
        assert result.status == 0, result.err
        return pd.read_csv(out, index_col=0)

    return run
