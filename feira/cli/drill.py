"""`feira drill`: break a community on purpose."""

from pathlib import Path
from typing import Annotated

import typer

from feira.cli.terminal import JsonFlag, print_json, print_table, progress


def command(
    quick: Annotated[bool, typer.Option("--quick", help="Each kind of fault once, in place of 100.")] = False,
    faults: Annotated[int | None, typer.Option(min=1, max=1000, help="This many faults.")] = None,
    seed: Annotated[int, typer.Option(help="Chooses the faults, their victims and their sizes.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the ledger, the nodes' folders and the log here.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a community on Mosquitto, break things, and compare ledger and meters. Exits with 1 on a loss.

    Example: feira drill --quick
    """
    import asyncio

    from feira.drill.faults import KINDS
    from feira.drill.run import drill

    with progress("Breaking things") as advance:
        verdict = asyncio.run(drill(faults or (len(KINDS) if quick else 100), seed, out, advance))
    if as_json:
        print_json(verdict.summary())
    else:
        print_table(["Fault", "Times"], [(kind, str(count)) for kind, count in verdict.kinds.items()])
        print(
            f"{verdict.faults} faults in {verdict.slots} slots. Of {verdict.metered_wh:,} Wh on the meters, "
            f"{verdict.lost_wh:,} were lost and {verdict.doubled_wh:,} counted twice."
        )
        print(
            f"At the utility's tariffs they cost {verdict.metered_cost:.2f}, from which the ledger differs "
            f"by {verdict.mispriced:g}. Members were billed {verdict.billed:.2f}."
        )
        print("The ledger verifies." if verdict.ledger_ok else "The ledger does not verify.")
        for problem in verdict.problems:
            print(f"Problem: {problem}")
        print("The drill is passed." if verdict.ok else "The drill is failed. --out keeps its log.")
    raise typer.Exit(0 if verdict.ok else 1)
