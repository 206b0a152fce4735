"""The four studies: a case in; decisions, a summary and a report out.

findings = run_study("resources", gap=0.01)
findings.tables["schedule"], findings.summary["vss"]
findings.write("results/resources")
"""

from pipeline.studies.case import Case
from pipeline.studies.findings import Findings
from pipeline.studies.study import NAMES, Run, Study, export_case, load_case, run_study
from pipeline.studies.swapping import swap_load_and_pv

__all__ = [
    "NAMES",
    "Case",
    "Findings",
    "Run",
    "Study",
    "export_case",
    "load_case",
    "run_study",
    "swap_load_and_pv",
]
