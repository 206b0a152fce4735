"""The aggregator model solved again and again, over a few of its parameters."""

from pipeline.sweeps.battery import sweep_battery
from pipeline.sweeps.risk import sweep_risk
from pipeline.sweeps.service import sweep_service

__all__ = ["sweep_battery", "sweep_risk", "sweep_service"]
