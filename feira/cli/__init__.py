"""The `feira` command: the table of commands, and what happens when one fails."""

import os
import sys
from importlib import import_module

import typer

from protocol.errors import InputError

# Each name is a module here whose `command` is a function, or a Typer with subcommands. These modules
# import heavy libraries inside their functions only, so that help is quick and a node stays small.
GROUPS = {
    "Try a market": ["demo", "simulate", "clear", "compare", "auction", "meter", "worker"],
    "Run a community": ["init", "enroll", "broker", "coordinator", "drill"],
    "Run a home": ["join", "node", "doctor"],
    "Keep the books": ["ledger", "bill"],
    "Study the upstream market": ["allocate", "equilibrium", "expand", "studio"],
}

# What the `coordinator` extra installs, by import name.
EXTRA = {
    "amqtt", "babel", "clarabel", "cvxpy", "defusedxml", "fastapi", "highspy",
    "jinja2", "openpyxl", "pandas", "plotly", "prometheus_client", "starlette",
    "uvicorn",
}  # fmt: skip


def build_app(only: str | None = None) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_about)
    known = any(only in names for names in GROUPS.values())
    for group, names in GROUPS.items():
        for name in names:
            if known and name != only:
                continue
            command = import_module(f"feira.cli.{name}").command
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name, rich_help_panel=group)
            else:
                app.command(name, rich_help_panel=group)(command)
    return app


def _about() -> None:
    """Neighbours trade electricity.

    Example: feira demo
    """


def main() -> None:
    # Our matrices are tiny: a pool of BLAS threads only costs memory and start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        build_app(only=sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="feira")
    except InputError as error:
        _fail(str(error))
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in EXTRA:
            raise
        _fail(
            f"this command needs {error.name}, which comes with the coordinator extra. "
            'In feira\'s folder, run: pip install ".[coordinator]"'
        )
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _fail(message: str) -> None:
    print(f"feira: {message}", file=sys.stderr)
    sys.exit(2)
