"""NEM12, the Australian market's format for interval data (AEMO's Meter Data File Format).

It is read from the same grid as any table, and not with a library, so that a file that a spreadsheet has
saved again still reads, and a fault is reported with its line.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from feira.files.meter.options import Inquiry
from feira.files.meter.tabular import decimal_mark, read_values
from feira.files.meter.track import Times, Track
from feira.files.meter.words import meaning
from feira.files.tabular.dates import ABSENT, parse_stamps
from feira.files.tabular.grid import Grid
from feira.files.tabular.tables import Table
from feira.files.text import counted, quoted

MARKET_TIME = 10 * 3600  # All year, in every state.
_ROLES = {"E": "import", "B": "export"}  # By a suffix's first letter. The rest are reactive or check meters.


@dataclass
class _Stream:
    rows: list[int] = field(default_factory=list)
    qualities: list[tuple[int, int, int, str]] = field(default_factory=list)  # Day, first, last, flag.


def recognises(grid: Grid) -> bool:
    kinds = grid.columns[0][:30].tolist()
    named = any(
        cell.upper() in ("NEM12", "NEM13") for column in grid.columns[1:2] for cell in column[:30].tolist()
    )
    return (named and "100" in kinds) or (kinds[:2] == ["200", "300"] and len(grid.columns) > 24)


def read_tracks(grid: Grid, inquiry: Inquiry) -> list[Track]:
    inquiry.format = "NEM12"
    streams = _streams(grid, inquiry)
    meters = sorted({nmi for nmi, *_ in streams})
    chosen = inquiry.options.select or meters[0]
    if chosen not in meters or (len(meters) > 1 and not inquiry.options.select):
        raise inquiry.ask(
            f"the file holds the meters {', '.join(map(quoted, meters[:8]))}", "select", meters[0]
        )
    return [
        _track(grid, suffix, unit, minutes, stream, inquiry)
        for (nmi, suffix, unit, minutes), stream in streams.items()
        if nmi == chosen
    ]


def _streams(grid: Grid, inquiry: Inquiry) -> dict[tuple[str, str, str, int], _Stream]:
    streams: dict[tuple[str, str, str, int], _Stream] = {}
    stream, per_day, kind = None, 0, ""

    def cell(row: int, index: int) -> str:
        return str(grid.columns[index][row]) if index < len(grid.columns) else ""

    for row, kind in enumerate(grid.columns[0].tolist()):
        line = int(grid.lines[row])
        if kind == "250":
            cause = "this is NEM13, which has only a total for each bill"
            raise inquiry.error(cause, "Ask for interval data (NEM12).", line=line)
        if kind == "200":
            if cell(row, 8) not in ("1", "5", "10", "15", "30", "60"):
                cause = f"the interval length is {quoted(cell(row, 8))}, not 5, 15 or 30 minutes"
                raise inquiry.error(cause, "Download the file again.", line=line)
            key = (cell(row, 1), cell(row, 4).upper(), cell(row, 7), int(cell(row, 8)))
            stream, per_day = streams.setdefault(key, _Stream()), 1440 // key[3]
        elif kind == "300":
            flag = cell(row, 2 + per_day)[:1].upper()
            if stream is None or not flag.isalpha():
                cause = f"this day does not have {per_day} values and a quality flag"
                raise inquiry.error(
                    cause if stream else "no 200 record comes first", "Download the file again.", line=line
                )
            stream.qualities.append((len(stream.rows), 1, per_day, flag))
            stream.rows.append(row)
        elif kind == "400" and stream and stream.rows and (cell(row, 1) + cell(row, 2)).isdecimal():
            first, last = int(cell(row, 1)[:5] or 1), int(cell(row, 2)[:5] or per_day)
            stream.qualities.append((len(stream.rows) - 1, first, last, cell(row, 3)[:1].upper()))
        elif stream and kind not in ("100", "400", "500", "900") and cell(row, 12):
            raise inquiry.error(f"{quoted(kind)} is not a kind of NEM12 record", "Mend this line.", line=line)
    streams = {key: stream for key, stream in streams.items() if stream.rows}
    if not streams:
        raise inquiry.error("the file has no interval data (300 records)", "Download a period that has data.")
    if "900" not in grid.columns[0][-5:].tolist():
        inquiry.warn("The closing 900 record is missing, so the file may be cut short.")
    return streams


def _track(grid: Grid, suffix: str, unit: str, minutes: int, stream: _Stream, inquiry: Inquiry) -> Track:
    table = Table(grid, -1, rows=np.array(stream.rows), decimal_mark=decimal_mark(inquiry))
    days = parse_stamps(table.cells(1))[0].days("dmy")
    if (wrong := days == ABSENT).any():
        row = int(wrong.argmax())
        raise table.error(row, f"{quoted(table.cells(1)[row])} is not a date", "Write it as in 20250131.")
    per_day = 1440 // minutes
    values = np.column_stack([read_values(table, 2 + index, inquiry) for index in range(per_day)])
    flags = np.full(values.shape, "A")
    for day, first, last, flag in stream.qualities:
        flags[day, max(first - 1, 0) : last] = flag
    values[flags == "N"] = np.nan
    role = _ROLES.get(suffix[:1])
    if role and (estimated := np.count_nonzero(np.isin(flags, ["E", "S", "F"]))):
        inquiry.warn(f"{quoted(suffix)} has {counted(estimated, 'estimated value')}, kept as written.")
    times = Times(
        days=np.repeat(days, per_day),
        clock=np.tile(np.arange(per_day) * minutes * 60, len(days)),
        offset=np.full(values.size, MARKET_TIME),
        lines=np.repeat(table.lines, per_day),
        lengths=np.full(values.size, minutes * 60),
        stamps="start",
    )
    said = meaning(unit)
    said = replace(said, role=role, part=True, other=said.other or not role)
    return Track((suffix,), said, times, values.ravel(), cumulative=False)
