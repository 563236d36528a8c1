"""The names that programs may rely on. To write them down: python -m tests.compatibility.surface"""

import dataclasses
import inspect
import json
import shutil
import sys
import tempfile
import tomllib
from contextlib import chdir
from pathlib import Path

import typer
from prometheus_client.parser import text_string_to_metric_families

import feira
import feira.allocation
from feira.cli import COMMANDS, build_app
from feira.dashboard.app import create_app
from feira.dashboard.history import History
from feira.dashboard.metrics import exposition
from feira.dashboard.routes import dashboard_router
from feira.dashboard.schema import MarketView, MemberView
from feira.dashboard.views import Views
from feira.pilot.files.node_file import NodeFile
from feira.pilot.files.operator import OperatorFile
from feira.testbed.community_file import CommunityFile
from node.hardware.controls.base import Command
from node.hardware.discovery import Status
from node.hardware.modbus.register_map import RegisterMap
from protocol.messages import KINDS
from tests.compatibility.offline import feira_json
from tests.feira.dashboard.street import SECRET, Street
from tests.parties import community_of, home

HERE = Path(__file__).parent.resolve()
ROOT = HERE.parents[1]
# The keys within these are names out of the data, and no fields.
BY_NAME = {
    "agents", "amounts", "balance_kwh", "bills", "bills_without", "lapsed_kwh", "members", "percentages",
    "savings", "worse_off", "would_lapse_kwh",
}  # fmt: skip
DAYS = "--start 2025-03-04 --end 2025-03-05"
# Run in this order, in a copy of the folder 0.2.
PRINTING = {
    "init": "new --timezone UTC",
    "enroll": "home --dir community",
    "enroll --no-node": "kiosk --dir new",
    "enroll --list": "--dir community",
    "enroll --links": "--dir community",
    "bill": f"community/ledger.db {DAYS} --out bills",
    "bill --start": "2025-03-06 community/ledger.db",
    "ledger backup": "community/ledger.db backup.db",
    "ledger verify": "community/ledger.db --receipts node/node.db",
    "ledger correct": "community/ledger.db downloads/PT0031.csv --member flat --dry-run",
    "ledger import": "community/ledger.db downloads --dry-run",
    "ledger import-split": "community/ledger.db split.csv --dry-run",
    "ledger shares": "community/ledger.db --start 2025-03-06",
    "ledger reprice": "community/ledger.db --start 2025-03-06 --end 2025-03-06 --dry-run",
    "ledger adjust": "community/ledger.db --member flat --amount 1 --reason Fee",
    "ledger paid": "community/ledger.db --from school",
    "meter inspect": "downloads/PT0031.csv --timezone UTC",
    "prices inspect": "community/prices.csv --timezone UTC --unit kWh",
    "auction": "examples/orders.csv",
    "credits": "examples/credits/bills.csv --present examples/credits/present.csv",
    "allocate": "--plants examples/allocation/plants.csv --units examples/allocation/units.csv",
    "equilibrium": "settings/equilibrium.toml",
}


def _flags(command, path):
    if subcommands := getattr(command, "commands", None):
        return [line for name, sub in subcommands.items() for line in _flags(sub, f"{path} {name}")]
    return [
        path,
        *(
            f"{path} {flag}"
            for option in command.params
            for flag in option.opts + option.secondary_opts
            if flag.startswith("--")
        ),
    ]


def _parameters(name, function):
    """Each by its name, and by its place if it may be given so."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({each.name})"
        if each.kind == each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({place}: {each.name})"


def _api():
    for module, prefix in ((feira, ""), (feira.allocation, "allocation.")):
        for name in module.__all__:
            yield prefix + name
            if inspect.isfunction(found := getattr(module, name)):
                yield from _parameters(prefix + name, found)
    for kind in (feira.Result, feira.MeterOptions, feira.Situation, feira.Quote):
        yield from _parameters(kind.__name__, kind)
    yield from _parameters("Community.changed", feira.Community.changed)


def _names(schema, known, table=""):
    """Each key, bare and with its table, and each value that a key may choose from."""
    if "$ref" in schema:
        schema = known[schema["$ref"].rpartition("/")[2]]
    keys = schema.get("properties", {})
    if kind := keys.get("kind", {}).get("const"):
        table = f"{'control' if 'watchdog' in keys else 'meter'}[{kind}]"
    for key, inner in keys.items():
        yield from (key, f"{table}.{key}", *_names(inner, known, key))
    yield from (f"{table}={value}" for value in schema.get("enum", ()))
    within = [schema.get("items"), schema.get("additionalProperties")]
    for inner in (*within, *schema.get("anyOf", ()), *schema.get("oneOf", ())):
        if isinstance(inner, dict):
            yield from _names(inner, known, table)


def _keys(model, mode="validation"):
    schema = model.model_json_schema(mode=mode)
    return sorted(set(_names(schema, schema.get("$defs", {}))))


def _fields(value, path="", by_name=BY_NAME):
    if isinstance(value, list):
        return sorted({field for inner in value for field in _fields(inner, path, by_name)})
    found = set()
    for key, inner in value.items() if isinstance(value, dict) else ():
        rows = list(inner.values()) if key in by_name and isinstance(inner, dict) else inner
        found |= {path + key, *_fields(rows, f"{path}{key}.", by_name)}
    return sorted(found)


def _printed():
    shutil.copytree(HERE / "0.2", ".", dirs_exist_ok=True)
    Path("examples").symlink_to(ROOT / "examples")
    found = {
        f"feira {name}": _fields(feira_json(*f"{name} {rest}".split())) for name, rest in PRINTING.items()
    }
    return found | {
        path.name: path.read_text().splitlines()[0].split(",") for path in Path("bills").glob("*.csv")
    }


def _routes(routes):
    for route in routes:
        if inner := getattr(route, "original_router", None):
            yield from _routes(inner.routes)
        else:
            yield from (f"{method} {route.path}" for method in route.methods - {"HEAD"})


def _served():
    street = Street(Path(), names=("a", "b")).run(1)
    views = Views(street.status(), History(street.path), SECRET)
    app = create_app(SECRET, dashboard=dashboard_router(views, refresh_seconds=5, generated=False))
    metrics = text_string_to_metric_families(exposition(views.market()).decode())
    street.ledger.close()
    return {
        "routes": sorted(_routes(app.routes)),
        "/api/v1/market": _keys(MarketView, "serialization"),
        "/api/v1/member": _keys(MemberView, "serialization"),
        "/metrics": [family.name for family in metrics],
    }


def surface():
    result = feira.simulate(community_of(home("a", [1], [2]), home("b", [1])), details=True)
    with tempfile.TemporaryDirectory() as work, chdir(work):
        outputs = _printed() | _served()
    return {
        "commands": _flags(typer.main.get_command(build_app(COMMANDS)), "feira"),
        "api": list(_api()),
        "summary.json": _fields(result.summary, by_name=()),
        "feira compare": _fields(feira.comparison_summary({"one": result, "other": result})),
        **{f"{name}.csv": list(table.columns) for name, table in result.details.items()},
        "slots.csv": list(result.slots.columns),
        "market.csv": list(result.market.columns),
        **outputs,
        "community file": _keys(CommunityFile),
        "operator's file": _keys(OperatorFile),
        "node's file": _keys(NodeFile),
        "register map": _keys(RegisterMap),
        "messages": [f"{kind}.{field}" for kind, message in KINDS.items() for field in message.model_fields],
        "a device's command": list(Command("battery", 1.0, 0, 180).fields()),
        "sensors": [field.name for field in dataclasses.fields(Status)],
    }


def lost(folder, today):
    """The names that a release offered, and that are gone."""
    then = json.loads((folder / "surface.json").read_text())
    return [f"{group}: {name}" for group in then for name in then[group] if name not in today.get(group, ())]


def write_surface(folder):
    """It only ever adds."""
    today, path = surface(), folder / "surface.json"
    if path.exists() and (gone := lost(folder, today)):
        sys.exit(
            f"Nothing was written, since these are gone: {gone}. If they were never released, delete {path}."
        )
    path.write_text(json.dumps(today, indent=0, sort_keys=True) + "\n")


if __name__ == "__main__":
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    write_surface(HERE / version.rpartition(".")[0])
