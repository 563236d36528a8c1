"""Makes a new community's folder."""

import secrets
import shutil
import time
from pathlib import Path

from broker.certificates import make_authority
from feira.files.output import write_text
from feira.pilot.access import pass_of
from feira.pilot.broker_service import write_access, write_certificate
from feira.pilot.files.first_settings import settings_text
from feira.pilot.files.keys import write_key
from feira.pilot.files.operator import CommunityFolder, OperatorFile
from feira.pilot.files.roster import Rehearsal, Roster
from feira.pilot.files.stored import write_stored
from feira.pilot.service import check_owner
from protocol.errors import InputError
from protocol.signing import Signer


def found(path: Path, file: OperatorFile, *, speed: float = 1.0) -> CommunityFolder:
    """The ledger is left to the coordinator's first start, so that the file can be corrected until then."""
    existed = path.exists()
    if existed and (not path.is_dir() or any(path.iterdir())):
        raise InputError(
            "this is not an empty folder, and a community's keys are never overwritten",
            file=path,
            remedy="Name a new folder.",
        )
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    check_owner(path)
    path.chmod(0o700)
    folder, signer = CommunityFolder(path), Signer.generate()
    # Random, since the name may change and two communities may share one.
    community = secrets.token_hex(8)
    roster = Roster(
        community=community,
        coordinator=pass_of(signer),
        rehearsal=Rehearsal(speed=speed, origin=time.time()) if speed != 1 else None,
    )
    try:
        write_text(folder.settings, settings_text(file, rehearsal=speed != 1), mode=0o600)
        write_key(folder.key, signer)
        folder.broker.mkdir(mode=0o700)
        authority = make_authority(community)
        write_text(folder.authority, authority.certificate)
        write_text(folder.broker / "ca.key", authority.key, mode=0o600)
        write_certificate(folder, file.broker)
        write_access(folder, roster, file, file.broker)
        write_stored(folder.roster, roster)
    except BaseException:
        for made in path.iterdir():
            shutil.rmtree(made) if made.is_dir() else made.unlink()
        if not existed:
            path.rmdir()
        raise
    return folder


def local_timezone() -> str:
    zone = str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2]
    return zone.removeprefix("posix/") or "UTC"
