"""What a study is, and how one is found, given its case and run."""

import difflib
import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic

import pandas as pd

from optimization.twostage import Mapper, SolverSettings
from pipeline.studies.case import Case, Terms, read_case, write_case
from pipeline.studies.findings import Findings
from scenarios import InputError
from scenarios.tables import find_table

# Each is a module of this package that defines `STUDY`.
NAMES = ("resources", "tariff", "forward", "reserves")

_SIMULATED = "The scenarios are simulated, so these figures describe no real system."


@dataclass(frozen=True, kw_only=True)
class Run:
    """How a study is to be run.

    Attributes:
        sweeps: Whether to add the comparisons that take many solves.
        builtin: Whether this is the built-in case, unchanged, and so comparable with the paper's.
        show: Takes a few words on the work under way.
    """

    solver: SolverSettings
    mapper: Mapper
    seed: int
    sweeps: bool
    builtin: bool
    show: Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Study(Generic[Terms]):
    """One study.

    Attributes:
        schema: The keys of `case.yaml`, besides `format` and `study`.
        series: The columns that every scenario set must have.
        builtin: Makes the terms and scenarios of the paper's case from a seed.
        gap: The gap to solve to, unless the user asks for another.
        tables: A reader for each further table that a case's folder may hold.
    """

    schema: type[Terms]
    series: Sequence[str]
    builtin: Callable[[int], Case[Terms]]
    run: Callable[[Case[Terms], Run], Findings]
    gap: float = SolverSettings().gap
    tables: Mapping[str, Callable[[Path], pd.DataFrame]] = field(default_factory=dict)


def find_study(name: str) -> Study[Any]:
    if name not in NAMES:
        nearest = difflib.get_close_matches(name, NAMES, n=1, cutoff=0)[0]
        raise InputError(f"unknown study {name}. Did you mean {nearest}? Use {', '.join(NAMES)}")
    return importlib.import_module(f"pipeline.studies.{name}").STUDY


def load_case(name: str, folder: str | Path | None = None, *, seed: int = 0) -> Case[Any]:
    """Read and check the case in `folder`, or make the study's built-in one."""
    study = find_study(name)
    if folder is None:
        return study.builtin(seed)
    case = read_case(Path(folder), name, study.schema, study.series)
    present = [table for table in study.tables if any(Path(folder).glob(f"{table}.*"))]
    tables = {table: study.tables[table](find_table(Path(folder), table)) for table in present}
    return replace(case, tables=tables)


def export_case(name: str, folder: str | Path, case: Case[Any] | None = None) -> None:
    """Write a case, by default the built-in one, as a folder to edit. Never overwrites one."""
    if (path := Path(folder) / "case.yaml").exists() or path.with_name("scenarios").exists():
        raise InputError(f"{folder} already holds a case; remove it or name another folder")
    write_case(case or load_case(name), name, Path(folder))


def run_study(
    name: str,
    case: Case[Any] | str | Path | None = None,
    *,
    gap: float | None = None,
    solver: SolverSettings | None = None,
    sweeps: bool = False,
    seed: int = 0,
    mapper: Mapper = map,
    show: Callable[[str], None] = lambda state: None,
) -> Findings:
    """Run a study on a case, on a case's folder, or on its built-in case.

    The gap is `gap`, else one that was set in `solver`, else the study's own.
    """
    study, solver = find_study(name), solver or SolverSettings()
    if gap is not None or "gap" not in solver.model_fields_set:
        solver = SolverSettings(**solver.model_dump() | {"gap": study.gap if gap is None else gap})
    loaded = case if isinstance(case, Case) else load_case(name, case, seed=seed)
    loaded.scenarios.require(study.series)
    run = Run(
        solver=solver, mapper=mapper, seed=seed, sweeps=sweeps, builtin=case is None, show=show
    )
    findings = study.run(loaded, run)
    simulated = loaded.scenarios.simulated
    labels = {"study": name, "scenarios": len(loaded.scenarios), "simulated": simulated}
    return replace(
        findings,
        summary=labels | {"currency": loaded.scenarios.currency} | dict(findings.summary),
        notice=findings.notice or (_SIMULATED if simulated else ""),
    )
