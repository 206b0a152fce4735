"""What the models read: for each hour of a window, only what is known at its gate closure."""

from forecasting.inputs.load import load_inputs
from forecasting.inputs.pv import pv_inputs
from forecasting.inputs.table import Inputs
from forecasting.record import Record, Windows
from forecasting.settings import Kind, LstmSettings

__all__ = ["Inputs", "build_inputs"]


def build_inputs(kind: Kind, record: Record, windows: Windows, settings: LstmSettings) -> Inputs:
    paper = settings.inputs == "paper"
    if kind == "load":
        return load_inputs(record, windows, paper=paper)
    return pv_inputs(record, windows, paper=paper, snow_blind=settings.snow_blind)
