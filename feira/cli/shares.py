"""`feira ledger shares`: propose a key."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any

from feira.cli.postings import LedgerArgument, day_option, days_between
from feira.cli.terminal import JsonFlag, Warnings, print_json, print_table, progress
from protocol.amounts import MICRO

if TYPE_CHECKING:
    from feira.treasury.shares import Outcome


def shares(
    ledger: LedgerArgument,
    start: Annotated[datetime | None, day_option("Leave earlier days out.")] = None,
    end: Annotated[datetime | None, day_option("Leave later days out.")] = None,
    since: Annotated[
        datetime | None, day_option("The new shares' first day. By default, the first of next month.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Under a key, propose the shares that would have shared the most. It changes nothing.

    Example: feira ledger shares street/ledger.db --since 2026-07-01
    """
    from coordinator.ledger import Books
    from feira.pilot.rekeying import key_in_force
    from feira.treasury.shares import propose

    with Books(ledger) as books, progress("Reading") as advance:
        currency, present = books.opening().currency, key_in_force(books, since and since.date())
        proposal = propose(books, days_between(start, end), present.key, advance)
    before, after, trial, warnings = proposal.before, proposal.after, proposal.trial, Warnings()
    if proposal.thin:
        warnings.add(f"Readings of {', '.join(proposal.thin)} are missing in part, so they get too little.")
    summary: dict[str, Any] = {
        "start": str(proposal.days.first),
        "end": str(proposal.days.last),
        "currency": currency,
        "rounds": present.key.rounds,
        **_gain(before, after),
        "most_kwh": proposal.most_wh / 1000,
        "kept_out": trial and {"days": trial.days, **_gain(trial.before, trial.after)},
        "members": [
            {
                "member": member,
                "present_share": present.key.shares.get(member, 0) / MICRO,
                "share": proposal.shares.get(member, 0) / MICRO,
                **_gain(before, after, member),
            }
            for member in sorted({*before.received, *proposal.shares, *present.key.shares})
        ],
        "toml": present.tables(proposal.shares),
        "warnings": warnings,
    }
    print_json(summary) if as_json else _print(summary)


def _gain(before: "Outcome", after: "Outcome", member: str | None = None) -> dict[str, float]:
    had, has, saved, saves = (
        each.total() if member is None else each[member]
        for each in (before.received, after.received, before.saved, after.saved)
    )
    energy = {"present_kwh": had / 1000, "proposed_kwh": has / 1000, "gain_kwh": (has - had) / 1000}
    return energy | {"gain": (saves - saved) / MICRO}


def _print(summary: dict[str, Any]) -> None:
    from feira.treasury.audit import printable

    cells = "{present_share:.4f} {share:.4f} {gain_kwh:+,.1f} {gain:+,.2f}"
    print_table(
        ["Member", "Present share", "Proposed", "Received, kWh", f"Saved, {summary['currency']}"],
        ([printable(row["member"]), *cells.format(**row).split()] for row in summary["members"]),
    )
    print(
        "From {start} to {end}, present shares give {present_kwh:,.1f} kWh and these {proposed_kwh:,.1f}: "
        "{gain_kwh:+,.1f} kWh, and {gain:+,.2f} {currency}.\n"
        "No scheme could have shared more than {most_kwh:,.1f} kWh.".format(**summary)
    )
    if summary["rounds"] > 1:
        print("With several rounds these are the best shares that were found, and better ones may exist.")
    if kept_out := summary["kept_out"]:
        text = (
            "Days kept out of a second fit: {days}. On those it gains {gain_kwh:+,.1f} kWh, and {gain:+,.2f}"
        )
        print(f"{text.format(**kept_out)} {summary['currency']}.")
    else:
        print("There are too few days to keep some out of the fit, so the gain may not last.")
    print(f"\nOnce the members and the grid operator agree, add to community.toml:\n\n{summary['toml']}")
