"""Where the stages meet. `dvc.yaml` names the same paths."""

from pathlib import Path

from pipeline.parameters import Parameters

SAMPLE_TOWN = Path("data/sample_town")
PREPARED = Path("data/prepared")
KNOWN = PREPARED / "known"
ACTUAL = PREPARED / "actual.csv"
MODELS = Path("data/models")
DRAWS = Path("data/draws")
SCENARIOS = Path("data/scenarios")
REDUCTION = Path("data/reduction.json")
FORECASTERS = Path("results/forecasters")
PLAN = Path("results/plan")
MIDNIGHT_ENERGY = PLAN / "midnight_energy.csv"
CASES = Path("results/cases")
FRESH = Path("results/fresh.json")
METRICS = Path("results/metrics.json")
REPORT = Path("results/report.html")
STUDIES = Path("results/studies")


def is_generated(parameters: Parameters) -> bool:
    """Whether the set that is optimised is the pipeline's own, to which its forecasts belong."""
    return Path(parameters.scenario_set).resolve() == SCENARIOS.resolve()
