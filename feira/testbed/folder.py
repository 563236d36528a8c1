"""From a folder of meter files to a community file, with one member for each."""

import hashlib
import json
import math
import os
import re
from collections.abc import Callable
from datetime import datetime
from importlib import resources
from itertools import count
from pathlib import Path
from typing import Any

from feira.files.meter import MeterOptions
from feira.files.meter.folder import meter_files, read_offering
from feira.files.meter.reader import NO_OPTIONS
from feira.files.output import write_text
from feira.files.text import plain
from feira.files.zones import find_zone
from protocol.amounts import MICRO
from protocol.errors import InputError
from protocol.sharing import Scheme

_SEAL = "# While this file is unchanged, feira may write it again. Checksum: "


def community_from_folder(
    folder: str | Path,
    out_dir: str | Path,
    *,
    buy: float,
    sell: float,
    timezone: str,
    currency: str | None = None,
    scheme: Scheme = "pooled",
    local_price: float | None = None,
    options: MeterOptions = NO_OPTIONS,
    warn: Callable[[str], None] = lambda message: None,
) -> Path:
    """Writes community.toml into `out_dir`, or community-2.toml if the user has edited that one.

    Each of the `options` goes only to the files that leave its question open. `warn` hears of files left out.
    """
    folder, out_dir, zone = Path(folder), Path(out_dir), find_zone(timezone)
    if not (math.isfinite(buy) and math.isfinite(sell)) or sell > buy:
        raise InputError(
            f"--buy {buy} and --sell {sell} are no tariff", remedy="Give prices per kWh, --sell the lower."
        )
    if local_price is not None and not sell <= local_price <= buy:
        raise InputError(f"--local-price cannot be {local_price:g}", remedy="Give one from --sell to --buy.")
    members, taken, paths = [], set[str](), meter_files(folder, warn)
    periods: dict[Path, tuple[int, int]] = {}
    for path in paths:
        data, needed = read_offering(path, options, timezone)
        periods[path] = (data.start, data.end)
        first, last = (f"{datetime.fromtimestamp(moment, zone):%Y-%m-%d %H:%M}" for moment in periods[path])
        totals = ", ".join(f"{role} {channel.total:,.1f} kWh" for role, channel in data.channels.items())
        lines = ["[[member]]", f"# {first} to {last}: {totals}", f"id = {_toml(_member_id(path, taken))}"]
        lines.append(f"data = {_toml(_relative(path, out_dir))}")
        lines += [f"share = {MICRO // len(paths) / MICRO}"] if scheme == "key" else []
        members.append("\n".join([*lines, *([f"meter = {_toml(needed)}"] if needed else [])]))
    latest, earliest = max(periods, key=lambda p: periods[p][0]), min(periods, key=lambda p: periods[p][1])
    if periods[latest][0] >= periods[earliest][1]:
        raise InputError(
            f"the files share no period: {earliest.name} ends on "
            f"{datetime.fromtimestamp(periods[earliest][1], zone):%Y-%m-%d} and {latest.name} starts on "
            f"{datetime.fromtimestamp(periods[latest][0], zone):%Y-%m-%d}",
            file=folder,
            remedy="Download the same dates for every home, or take a file out of the folder.",
        )
    head = _HEAD.format(
        name=_toml(_slug(folder.resolve().name) or "community"),
        timezone=_toml(timezone),
        currency=_toml(currency or _currency_of(timezone)),
        buy=buy,
        sell=sell,
        scheme=scheme,
        rule="marginal" if local_price is None else "fixed",
        local=f"# local = {(buy + sell) / 2:g}" if local_price is None else f"local = {local_price}",
    )
    return _write_unless_edited(out_dir, head + "\n" + "\n\n".join(members) + "\n")


_HEAD = """\
# Made from a folder of meter files. Edit it, then run: feira simulate THIS_FILE --out DIR
name = {name}
timezone = {timezone}
currency = {currency}  # A label only: nothing is converted.
slot_minutes = 60  # 5, 10, 15, 30 or 60
mechanism = "community"  # community, p2p or auction
local_price = "{rule}"  # marginal, midpoint or fixed

[sharing]
scheme = "{scheme}"  # pooled, key or connection. Under key, each member has a share.

[tariff]
buy = {buy}  # What the utility charges for a kWh.
sell = {sell}  # What it pays for one.
{local}  # Between neighbours, where local_price is "fixed".

# For a dearer evening:
# [[tariff.period]]
# days = "weekdays"
# from = "18:00"
# to = "21:00"
# buy = {buy}
# sell = {sell}

# To ask "what if?", add lines like these to a member:
# battery = {{ capacity_kwh = 10, power_kw = 5, efficiency = 0.9, wear_per_kwh = 0.03 }}
# pv_scale = 2.0
"""


def _currency_of(timezone: str) -> str:
    """That of the zone's country; otherwise XXX, the code for no currency."""
    from babel.numbers import get_territory_currencies

    table = resources.files("tzdata").joinpath("zoneinfo/zone.tab").read_text(encoding="utf-8")
    rows = (line.split("\t") for line in table.splitlines())
    country = next((row[0] for row in rows if row[2:3] == [timezone]), "")
    return next(iter(get_territory_currencies(country)), "XXX")


def _slug(name: str) -> str:
    return re.sub(r"[^a-z0-9_]+", "-", plain(name))[:28].strip("-_")


def _member_id(path: Path, taken: set[str]) -> str:
    stem = _slug(re.sub(r"(?i)(\.(csv|txt|xml|xlsx))?\.\w+$", "", path.name)) or "home"
    names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    name = next(name for name in names if name not in taken)
    taken.add(name)
    return name


def _relative(path: Path, out_dir: Path) -> str:
    path = path.parent.resolve() / path.name
    try:
        relative = Path(os.path.relpath(path, out_dir.resolve()))
    except ValueError:  # They are on different drives.
        relative = path
    text = (path if relative.parts.count("..") > 2 else relative).as_posix()
    if re.search("[\ud800-\udfff]", text):
        raise InputError("the file's name is not valid text", file=ascii(text), remedy="Rename it.")
    return text


def _toml(value: str | dict[str, Any]) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    pairs = (
        f"{key if re.fullmatch('[a-z_]+', key) else _toml(key)} = {_toml(item)}"
        for key, item in value.items()
    )
    return "{ " + ", ".join(pairs) + " }"


def _write_unless_edited(out_dir: Path, text: str) -> Path:
    def sealed(body: bytes) -> bytes:
        return f"{_SEAL}{hashlib.sha256(body).hexdigest()[:16]}\n".encode() + body

    def is_free(path: Path) -> bool:
        if not path.is_file():
            return not path.exists()
        content = path.read_bytes()
        return content == sealed(content.partition(b"\n")[2])

    paths = (
        out_dir / ("community.toml" if number == 1 else f"community-{number}.toml") for number in count(1)
    )
    path = next(filter(is_free, paths))
    write_text(path, sealed(text.encode()).decode())
    return path
