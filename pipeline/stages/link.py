"""Let DVC watch the inputs that parameters name."""

from pipeline.parameters import Parameters
from pipeline.workspace.links import link_inputs


def link(parameters: Parameters) -> None:
    link_inputs(parameters.grid.feeder, parameters.fleet.log, parameters.fleet.midnight_energy)
