"""`feira ledger`: audit, back up and correct the books."""

from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feira.cli import imports, meter, postings, shares
from feira.cli.postings import DryRunFlag, KeyFileOption, LedgerArgument, day_option
from feira.cli.terminal import JsonFlag, print_json, progress, warn
from protocol.errors import InputError

if TYPE_CHECKING:
    from coordinator.ledger import Audit

MOST_CHANGES = 12

command = typer.Typer(
    no_args_is_help=True,
    help="Fill, audit, back up and correct the books.\n\nExample: feira ledger verify ledger.db",
)


@command.command()
def verify(
    ledger: LedgerArgument,
    key: Annotated[str | None, typer.Option(help="Demand this public key of the coordinator.")] = None,
    receipts: Annotated[
        Path | None,
        typer.Option(metavar="NODE_STATE", help="Also check the receipts in a node's state file."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Check every signature and link, and recompute every settlement. Exits with 1 on a fault.

    Example: feira ledger verify ledger.db
    """
    from feira.treasury.audit import audit_ledger

    with progress("Verifying") as advance:
        audit = audit_ledger(ledger, key=key, receipts=receipts, progress=advance)
    if receipts and audit.ok and not audit.receipts:
        warn("the node holds no receipts, so there were none to check")
    _report(audit, as_json)


@command.command()
def backup(
    ledger: LedgerArgument,
    copy: Annotated[Path, typer.Argument(metavar="COPY", help="The new file.")],
    as_json: JsonFlag = False,
) -> None:
    """Copy the ledger, even while the coordinator runs, and verify the copy.

    Example: feira ledger backup ledger.db backups/2026-03-01.db
    """
    from coordinator.ledger.backup import back_up
    from feira.treasury.audit import audit_ledger

    back_up(ledger, copy)
    with progress("Verifying the copy") as advance:
        audit = audit_ledger(copy, progress=advance)
    if not as_json:
        print(f"Wrote {copy}")
    _report(audit, as_json, backup=str(copy))


def _report(audit: "Audit", as_json: bool, **more: str) -> None:
    from feira.treasury.audit import describe_fault, printable, summarise_audit

    if as_json:
        print_json(summarise_audit(audit) | more)
    else:
        if audit.opening:
            print(f"Community: {printable(audit.opening.name)}")
            print(f"Coordinator's key: {printable(audit.opening.key)}")
        receipts = f", {audit.receipts:,} receipts" if audit.receipts else ""
        sound = f"The ledger verifies: {audit.slots:,} slots, {audit.records:,} records{receipts}."
        print(sound if audit.ok else f"FAULT: {describe_fault(audit)}")
        if audit.ok and audit.losses:
            lost = f" Of the receipts, {audit.receipts_lost:,} are for those." if audit.receipts_lost else ""
            print(
                f"It was restored from an older copy, and says that records were lost and filed again.{lost}"
            )
    if not audit.ok:
        raise typer.Exit(1)


@command.command("confirm-netting")
def confirm_netting(
    ledger: LedgerArgument,
    since: Annotated[datetime, day_option("The first day that the utility nets.")],
    key_file: KeyFileOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Record that the utility nets the community's meters. Bills from that day on are payable.

    Example: feira ledger confirm-netting ledger.db --since 2026-04-01
    """
    from coordinator import billing
    from feira.pilot.files.ledger import open_to_append

    with open_to_append(ledger, key_file) as books:
        billing.confirm_netting(books, since.date())
    if as_json:
        print_json({"payable_since": since.date().isoformat()})
    else:
        print(f"Bills are payable from {since.date()}. Those for earlier days stay shadow bills.")


@command.command()
def correct(
    ledger: LedgerArgument,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The utility's readings of one member's meter.")
    ],
    member: Annotated[str, typer.Option(help="Whose meter it is.")],
    start: Annotated[datetime | None, day_option("Leave earlier days alone.")] = None,
    end: Annotated[datetime | None, day_option("Leave later days alone.")] = None,
    dry_run: DryRunFlag = False,
    accept_assumptions: Annotated[
        bool, typer.Option("--accept-assumptions", help="Go on although the file leaves something open.")
    ] = False,
    key_file: KeyFileOption = None,
    timezone: meter.TimezoneOption = None,
    unit: meter.UnitOption = None,
    direction: meter.DirectionOption = None,
    date_order: meter.DateOrderOption = None,
    stamps: meter.StampsOption = None,
    readings: meter.ReadingsOption = None,
    decimal: meter.DecimalOption = None,
    column: meter.ColumnOption = None,
    select: meter.SelectOption = None,
    sheet: meter.SheetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Settle a member's slots again on the utility's own readings.

    Example: feira ledger correct ledger.db utility.csv --member home-01 --dry-run
    """
    from coordinator.ledger import Books, corrections
    from feira.files.meter import read_meter
    from feira.pilot.files.ledger import open_to_append
    from feira.treasury.corrections import readings_by_slot, refuse_assumptions
    from protocol.amounts import MICRO

    options = meter.meter_options(
        timezone=timezone, unit=unit, direction=direction, date_order=date_order, stamps=stamps,
        readings=readings, decimal=decimal, columns=column, select=select, sheet=sheet,
    )  # fmt: skip
    with Books(ledger) if dry_run else open_to_append(ledger, key_file) as books:
        with books.snapshot():
            opening, (_, last) = books.opening(), books.span() or (0, 0)
        calendar = opening.calendar()
        data = read_meter(file, options, default_timezone=opening.timezone)
        for warning in data.warnings:
            warn(warning)
        if not (dry_run or accept_assumptions):
            refuse_assumptions(data)
        first = calendar.midnight(start.date()) if start else 0
        after = last + calendar.slot_seconds
        if end and end.date() < calendar.local(after).date():
            after = calendar.midnight(end.date() + timedelta(days=1))
        found = readings_by_slot(data, calendar, first, after)
        for warning in found.warnings:
            warn(warning)
        with progress("Correcting") as advance:
            outcome = corrections.correct(books, member, found.by_slot, advance)

    summary = {
        "member": member,
        "dry_run": dry_run,
        "corrected": outcome.corrected,
        "unchanged": outcome.unchanged,
        "unsettled": outcome.unsettled,
        "outside": outcome.outside,
        "import_kwh": outcome.import_wh / 1000,
        "export_kwh": outcome.export_wh / 1000,
        "amount": outcome.amount / MICRO,
        "currency": opening.currency,
        "warnings": data.warnings + found.warnings,
    }
    if as_json:
        print_json(summary)
        return
    lines = (
        "Slots: {corrected:,} corrected, {unchanged:,} agreed already, {unsettled:,} not in the ledger, "
        "{outside:,} outside the membership.\n"
        "Change for {member}: import {import_kwh:+,.3f} kWh, export {export_kwh:+,.3f} kWh, "
        "to pay {amount:+,.2f} {currency}."
    )
    print(lines.format(**summary) + (f"\n{imports.DRY_RUN}" if dry_run else ""))


@command.command()
def reprice(
    ledger: LedgerArgument,
    start: Annotated[datetime, day_option("The first day.")],
    end: Annotated[datetime, day_option("The last day, included.")],
    local_price: Annotated[
        bool,
        typer.Option(
            "--local-price", help="Leave the tariff, and make the local price anew from corrected readings."
        ),
    ] = False,
    rules: Annotated[
        bool,
        typer.Option("--rules", help="Also take the scheme and the rule for the local price from the file."),
    ] = False,
    dry_run: DryRunFlag = False,
    key_file: KeyFileOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Settle days again under the tariff that community.toml now gives them.

    Example: feira ledger reprice ledger.db --start 2026-03-04 --end 2026-03-05 --dry-run
    """
    from coordinator.billing import BillingPeriod
    from feira.pilot.repricing import remeter_days, reprice_days
    from feira.treasury.audit import printable
    from protocol.amounts import MICRO

    if rules and local_price:
        raise InputError("--rules and --local-price ask for different things", remedy="Give one at a time.")
    with progress("Repricing") as advance:
        period = BillingPeriod(start.date(), end.date())
        mend = remeter_days if local_price else partial(reprice_days, rules=rules)
        outcome, currency = mend(ledger, period, key_file=key_file, dry_run=dry_run, progress=advance)
    amounts = {member: amount / MICRO for member, amount in sorted(outcome.amounts.items())}
    if outcome.other_rules:
        warn(f"{outcome.other_rules:,} slots keep rules that community.toml no longer has: see --rules.")
    if as_json:
        counts = {
            "repriced": outcome.repriced,
            "unchanged": outcome.unchanged,
            "other_rules": outcome.other_rules,
        }
        return print_json({"dry_run": dry_run, **counts, "amounts": amounts, "currency": currency})
    print(f"Slots: {outcome.repriced:,} repriced, {outcome.unchanged:,} were right already.")
    for (name, *values), slots in outcome.changes.most_common(MOST_CHANGES):
        old, new = (f"{value:g}" if isinstance(value, float) else value or "none" for value in values)
        print(printable(f"  In {slots:,}: {name} {old} becomes {new}"))
    if len(outcome.changes) > MOST_CHANGES:
        print(f"  And {len(outcome.changes) - MOST_CHANGES:,} more changes.")
    imports.print_changes(amounts, currency)
    return print(imports.DRY_RUN) if dry_run else None


command.command("import")(imports.import_folder)
command.command("import-split")(imports.import_split)
command.command()(shares.shares)
command.command()(postings.adjust)
command.command()(postings.paid)
