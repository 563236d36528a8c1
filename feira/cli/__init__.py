"""The `feira` command: the table of commands, and what happens when one fails."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Collection
from importlib import import_module

import typer

from protocol.errors import InputError

# Each name is a module here whose `command` is a function, or a Typer with subcommands. These modules
# import heavy libraries inside their functions only, so that help is quick and a node stays small.
GROUPS = {
    "Try a market": [
        "demo",
        "simulate",
        "clear",
        "compare",
        "auction",
        "credits",
        "meter",
        "prices",
        "worker",
    ],
    "Run a community": ["init", "enroll", "broker", "coordinator", "drill"],
    "Run a home": ["join", "node", "doctor"],
    "Keep the books": ["ledger", "bill"],
    "Study the upstream market": ["allocate", "equilibrium", "expand", "studio"],
}
COMMANDS = {name: group for group, names in GROUPS.items() for name in names}

RUNS = "simulate", "clear", "compare"

# What the `coordinator` extra installs, by import name.
EXTRA = {
    "amqtt", "babel", "clarabel", "cvxpy", "defusedxml", "fastapi", "highspy",
    "jinja2", "openpyxl", "pandas", "plotly", "prometheus_client", "starlette",
    "uvicorn",
}  # fmt: skip


def build_app(names: Collection[str], *, listing: bool = False) -> typer.Typer:
    """With `listing`, commands are only named and described, which is much quicker than building them."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_about)
    for name in names:
        command, group = import_module(f"feira.cli.{name}").command, COMMANDS[name]
        if listing:
            text = command.info.help if isinstance(command, typer.Typer) else command.__doc__
            app.command(name, help=text, rich_help_panel=group)(_about)
        elif isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _about() -> None:
    """Neighbours trade electricity.

    Example: feira demo
    """


def main() -> None:
    # Our matrices are tiny: a pool of BLAS threads only costs memory and start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every terminal can show every name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        asked = [word for word in sys.argv[1:] if word in COMMANDS][:1]
        if asked and asked[0] in RUNS:
            # They load libraries and tables that last to the end. Searching those for garbage is wasted.
            gc.set_threshold(100_000)
            atexit.register(gc.freeze)
        build_app(asked or COMMANDS, listing=not asked)(prog_name="feira")
    except InputError as error:
        _fail(str(error))
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in EXTRA:
            raise
        _fail(
            f"this command needs {error.name}, which comes with the coordinator extra. "
            'In feira\'s folder, run: pip install ".[coordinator]"'
        )
    except MemoryError:
        _fail("there is not enough memory for this. Give smaller files or a shorter period.")
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _fail(message: str) -> None:
    print(f"feira: {message}", file=sys.stderr)
    sys.exit(2)
