"""Meter files, read by what their headers and numbers mean. See docs/meter-files.md.

A reader (`tabular`, `nem12`, `green_button`) turns a file into tracks: series of values as written. `energy`
makes each track a channel of kWh on the UTC time line, and `roles` settles which channels are import, export,
load and solar.
"""

from feira.files.meter.data import MeterData
from feira.files.meter.options import MeterOptions, OpenQuestion
from feira.files.meter.reader import read_meter

__all__ = ["MeterData", "MeterOptions", "OpenQuestion", "read_meter"]
