"""Publishers' exports of prices, load, PV and weather, as tables of a history folder."""

from pipeline.readers.exports.importing import Shaping, import_series

__all__ = ["Shaping", "import_series"]
