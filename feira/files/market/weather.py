"""A table of weather forecasts: `timestamp,irradiance_w_m2`. See docs/community-file.md."""

from collections.abc import Callable
from pathlib import Path

from feira.files.tabular.series import in_equal_steps, numbers_with_gaps
from feira.files.tabular.tables import read_table
from node.planning.irradiance import MOST_W_M2, Irradiance
from protocol.calendar import DAY
from protocol.errors import InputError

COLUMNS = {
    "timestamp": ("time", "datetime", "date", "start"),
    "irradiance_w_m2": ("irradiance", "ghi", "ghi_w_m2", "forecast_ghi_w_m2"),
}
NIGHT_W_M2 = -20.0  # Models and sensors dip a little below zero.
LONGEST_INTERVAL_SECONDS = 3 * 3600


def read_forecast(path: Path, timezone: str, warn: Callable[[str], None]) -> Irradiance:
    """Each row is known a day ahead. Rows may come in any order; one that is empty or absent is a gap."""
    table = read_table(path, COLUMNS, required=COLUMNS)
    if not len(table):
        raise InputError("the forecast has no rows", file=path, remedy="Give a row for each hour.")
    values = numbers_with_gaps(table, "irradiance_w_m2")
    if (wrong := (values < NIGHT_W_M2) | (values > MOST_W_M2)).any():
        row = int(wrong.argmax())
        cause = f"an irradiance of {values[row]:g} W/m2 is impossible"
        raise table.error(row, cause, f"Give W/m2, from 0 to {MOST_W_M2:,.0f}. Leave an unknown one empty.")
    start, seconds, series = in_equal_steps(table, values.clip(0), timezone, LONGEST_INTERVAL_SECONDS)
    if not (series > 50).any():
        warn(f"{path.name} never passes 50 W/m2, so it says nothing of the sun. Is it in kW/m2?")
    return Irradiance(start, seconds, series, DAY)
