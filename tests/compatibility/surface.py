"""The names that programs may rely on. Run it to print them for a new release's folder."""

import inspect
import json

import typer

import feira
from feira.cli import COMMANDS, build_app
from feira.pilot.files.node_file import NodeFile
from feira.pilot.files.operator import OperatorFile
from feira.testbed.community_file import CommunityFile
from protocol.messages import KINDS
from tests.parties import community_of, home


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


def _keys(model):
    schema = model.model_json_schema()
    tables = [schema, *schema.get("$defs", {}).values()]
    return sorted({key for table in tables for key in table.get("properties", {})})


def _fields(value, path=""):
    return [
        line
        for key, inner in value.items()
        for line in (path + key, *(_fields(inner, f"{path}{key}.") if isinstance(inner, dict) else ()))
    ]


def surface():
    result = feira.simulate(community_of(home("a", [1], [2]), home("b", [1])))
    functions = {name: found for name in feira.__all__ if inspect.isfunction(found := getattr(feira, name))}
    return {
        "commands": _flags(typer.main.get_command(build_app(COMMANDS)), "feira"),
        "api": [
            *feira.__all__,
            *(f"{name}({p})" for name, f in functions.items() for p in inspect.signature(f).parameters),
        ],
        "summary.json": _fields(result.summary),
        "slots.csv": list(result.slots.columns),
        "market.csv": list(result.market.columns),
        "community file": _keys(CommunityFile),
        "operator's file": _keys(OperatorFile),
        "node's file": _keys(NodeFile),
        "messages": [f"{kind}.{field}" for kind, message in KINDS.items() for field in message.model_fields],
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
