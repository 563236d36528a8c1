"""`feira enroll`: invite, list and remove members."""

import time
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feira.cli.terminal import JsonFlag, print_json, print_table
from protocol.errors import InputError

if TYPE_CHECKING:
    from feira.pilot.files.invitation import Invitation
    from feira.pilot.files.operator import CommunityFolder


def command(
    member: Annotated[str | None, typer.Argument(metavar="MEMBER", help="An id, like home-01.")] = None,
    path: Annotated[Path, typer.Option("--dir", metavar="FOLDER", help="The community's folder.")] = Path(),
    connection_kw: Annotated[
        float | None,
        typer.Option(help="The home's grid connection. For a member, this changes it.", show_default="25"),
    ] = None,
    days: Annotated[float, typer.Option(help="How long the invitation holds.")] = 14,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the invitation here, and do not print it.")
    ] = None,
    replace_key: Annotated[
        bool, typer.Option("--replace-key", help="Invite a member again, for a new key or a new node.")
    ] = False,
    remove: Annotated[bool, typer.Option("--remove", help="Remove the member, or its invitation.")] = False,
    name: Annotated[str | None, typer.Option(help="For statements. For a member, this changes it.")] = None,
    last_day: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="When the member moves out: past, or to come. Or none."),
    ] = None,
    no_node: Annotated[
        bool, typer.Option("--no-node", help="Enrol it at once. Its readings come from the utility's files.")
    ] = False,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="YYYY-MM-DD",
            help="Without a node: its first day. For a member, this moves it.",
            show_default="today",
        ),
    ] = None,
    meters: Annotated[
        list[str] | None,
        typer.Option(
            "--meter",
            metavar="NUMBER",
            help="What the utility's files call it. Repeat it for several. Or none.",
        ),
    ] = None,
    listing: Annotated[bool, typer.Option("--list", help="List the members.")] = False,
    links: Annotated[bool, typer.Option("--links", help="Print the dashboard's private links.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Invite a member, who then runs feira join. Also lists and removes members. Nothing needs a restart.

    Example: feira enroll home-01 --dir street --connection-kw 17

    Without a node: feira enroll home-02 --dir street --no-node --since 2026-03-01
    """
    from feira.pilot import enrolment
    from feira.pilot.files.operator import CommunityFolder
    from protocol.model import MAX_KW

    inviting = replace_key or out is not None
    changing = connection_kw is not None or name is not None or bool(meters)
    nodeless = no_node or since is not None
    if (inviting and nodeless) or sum(
        [inviting or changing or nodeless, last_day is not None, remove, listing, links]
    ) > 1:
        remedy = "Invite, enrol without a node, give a last day, remove, list or link."
        raise InputError("these options ask for different things", remedy=remedy)
    folder = CommunityFolder.open(path)
    if links:
        return _links(folder, member, as_json)
    if listing:
        return _list(folder, as_json)
    remedy = "Give an id of up to 100 printable characters, like home-01; or --list."
    member = _name(member, "name a member", remedy)
    if name is not None:
        name = _name(name.strip(), "--name must be up to 100 printable characters")
    if meters:
        cause = "--meter must be up to 100 printable characters"
        meters = [_name(meter.strip(), cause) for meter in meters if meter.lower() != "none"]
    else:
        meters = None
    if connection_kw is not None and not 0 < connection_kw <= MAX_KW:
        raise InputError(f"--connection-kw cannot be {connection_kw:g}", remedy="Give it in kW, above zero.")
    if not 0 < days <= 365:
        raise InputError(f"--days cannot be {days:g}", remedy="Give up to 365.")

    if remove:
        enrolment.remove(folder, member)
        text = f"{member} is removed. Its readings and bills stay in the ledger."
        return print_json({"member": member, "removed": True}) if as_json else print(text)
    if last_day is not None:
        return _leave(folder, member, last_day, as_json)
    roster = folder.read_roster()
    enrolment.check_meters(roster, member, meters or ())
    if nodeless:
        if not (no_node or member in roster.members):
            raise InputError("--since is for a member without a node", remedy="Add --no-node.")
        enrolment.enrol_without_node(folder, member, _day(since), connection_kw=connection_kw)
        enrolment.amend(folder, member, name=name, meters=meters)
        return _enrolled(folder, member, as_json)
    if (
        changing
        and not inviting
        and (member in roster.members or (member in roster.seats and not connection_kw))
    ):
        return _change(folder, member, connection_kw, name, meters, as_json)

    def invite() -> "Invitation":
        invitation = enrolment.invite(
            folder, member, connection_kw=connection_kw, days=days, replace_key=replace_key, name=name
        )
        enrolment.amend(folder, member, meters=meters)
        return invitation

    if out is None:
        return _show(invite(), None, as_json)
    from feira.files.output import replacing

    if out.exists() and out.suffix != ".invitation":  # A slip of the hand must not cost a key or the ledger.
        raise InputError("this file exists", file=out, remedy="Name a new one, like home-01.invitation.")
    with replacing(out, mode=0o600) as file:
        invitation = invite()
        file.write(invitation.code() + "\n")
    return _show(invitation, out, as_json)


def _name(text: str | None, cause: str, remedy: str | None = None) -> str:
    from pydantic import TypeAdapter, ValidationError

    from protocol.model import Name

    try:
        return TypeAdapter[str](Name).validate_python(text)
    except ValidationError:
        raise InputError(cause, remedy=remedy) from None


def _day(text: str | None, other: str = "") -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r:.42} is not a day", remedy=f"Write it like 2026-03-14{other}.") from None


def _enrolled(folder: "CommunityFolder", member: str, as_json: bool) -> None:
    seat = folder.read_roster().seats[member]
    day = folder.read_settings().calendar.local(seat.since or 0).date().isoformat()
    if as_json:
        return print_json({"member": member, "first_day": day, "name": seat.name, "meters": seat.meters})
    return print(f"{member} is a member from {day}. feira ledger import takes its readings.")


def _change(
    folder: "CommunityFolder",
    member: str,
    connection_kw: float | None,
    name: str | None,
    meters: list[str] | None,
    as_json: bool,
) -> None:
    from feira.pilot import enrolment

    enrolment.amend(folder, member, connection_kw=connection_kw, name=name, meters=meters)
    said = []
    if connection_kw:
        said.append(f"The connection of {member} is now {connection_kw:g} kW.")
    if name:
        said.append(f"Statements now call {member} {name}.")
    if meters is not None:
        said.append(f"The utility's files know {member} as {' or '.join(meters) or 'its id'}.")
    seat = folder.read_roster().seats[member]
    if as_json:
        return print_json(
            {"member": member, "connection_kw": seat.connection_kw, "name": seat.name, "meters": seat.meters}
        )
    print("\n".join(said))
    return None


def _leave(folder: "CommunityFolder", member: str, text: str, as_json: bool) -> None:
    from feira.pilot import enrolment

    day = None if text.lower() == "none" else _day(text, ", or none")
    enrolment.set_last_day(folder, member, day)
    if as_json:
        return print_json({"member": member, "last_day": day and day.isoformat()})
    if day is None:
        return print(f"{member} stays a member.")
    print(f"Nothing of {member} counts after {day}.")
    print("Once its last bill is final, take away its access with --remove.")
    return None


def _show(invitation: "Invitation", out: Path | None, as_json: bool) -> None:
    import shlex

    member, expires = invitation.membership.member, datetime.fromtimestamp(invitation.expires, UTC)
    if as_json:
        code, file = (None, str(out)) if out else (invitation.code(), None)
        print_json({"member": member, "invitation": code, "file": file, "expires": expires.isoformat()})
        return
    print(f"Send {out or 'this'} to {member}, privately. It works once, until {expires:%Y-%m-%d %H:%M} UTC.")
    print("On the node, run:\n")
    print(f"feira join {shlex.quote(out.name) if out else invitation.code()}")


def _list(folder: "CommunityFolder", as_json: bool) -> None:
    from feira.pilot.enrolment import state_of
    from feira.pilot.files.roster import market_clock

    roster, local = folder.read_roster(), folder.read_settings().calendar.local
    rows = [
        {
            "member": member,
            "state": state_of(seat, time.time(), market_clock(roster.rehearsal).now()),
            "key": seat.node.key if seat.node else None,
            "connection_kw": seat.connection_kw,
            "name": seat.name,
            "meters": seat.meters,
            "first_day": None if seat.since is None else local(seat.since).date().isoformat(),
            "last_day": None if seat.until is None else local(seat.until - 1).date().isoformat(),
        }
        for member, seat in roster.seats.items()
    ]
    if as_json:
        print_json({"members": rows})
    elif not rows:
        print("Nobody is invited yet.")
    else:
        cells = [
            [
                *(str(row[key] or "") for key in ("member", "name", "state", "first_day", "last_day")),
                ", ".join(seat.meters),
                str(row["key"] or "")[:12],
                f"{row['connection_kw']:g}",
            ]
            for row, seat in zip(rows, roster.seats.values(), strict=True)
        ]
        print_table(
            ["Member", "Name", "State", "First day", "Last day", "Meters", "Key begins", "Connection, kW"],
            cells,
            text_columns=7,
        )


def _links(folder: "CommunityFolder", member: str | None, as_json: bool) -> None:
    from feira.pilot.links import dashboard_links

    operator, members = dashboard_links(folder, folder.read_settings().dashboard)
    if member is not None and member not in members:
        raise InputError(f"{member!r} has not joined", remedy="feira enroll --list shows who has.")
    if member is not None:
        print_json({"members": {member: members[member]}}) if as_json else print(members[member])
    elif as_json:
        print_json({"operator": operator, "members": members})
    else:
        print(f"The operator's, which shows everyone:\n  {operator}")
        for name, link in members.items():
            print(f"{name}:\n  {link}")
