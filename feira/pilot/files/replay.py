"""The file behind a replayed meter: any meter file that feira reads, as whole days of load and solar."""

from pathlib import Path

from feira.files.meter import OpenQuestion, read_meter
from node.hardware.meters.replay import ReplayMeter
from node.hardware.settings import Hardware
from node.hardware.wiring.recording import Recording
from protocol.calendar import DAY
from protocol.errors import InputError


def replay_series(hardware: Hardware, folder: Path, timezone: str) -> Recording | None:
    """`LiveHome`'s `series`: None unless the meter is a replay, whose file is relative to `folder`."""
    if isinstance(hardware.meter, ReplayMeter) and hardware.meter.file:
        return read_replay(folder / hardware.meter.file, timezone)
    return None


def read_replay(path: Path, timezone: str) -> Recording:
    try:
        data = read_meter(path, default_timezone=timezone)
    except OpenQuestion as question:
        remedy = "For a replay, save it as timestamp,load_kwh,pv_kwh, with times like 2026-01-31 18:00."
        raise InputError(question.cause, file=path, line=question.line, remedy=remedy) from None
    step = data.interval_seconds if DAY % data.interval_seconds == 0 else 900
    seconds = data.end - data.start
    # The series repeats, and only whole days keep noon at noon.
    count = (seconds // DAY * DAY or seconds) // step
    if not count:
        raise InputError("the file is too short to replay", file=path, remedy="Give at least a day.")
    return Recording(data.start, step, *data.series(data.start, step, count))
