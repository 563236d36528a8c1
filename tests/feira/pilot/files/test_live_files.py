import textwrap

import pytest

from feira.pilot.enrolment import invite
from feira.pilot.files.invitation import read_invitation
from feira.pilot.files.node_file import NodeFolder, settings_text
from protocol.errors import InputError
from tests.feira.pilot.live import new_folder


@pytest.fixture
def folder(tmp_path):
    return new_folder(tmp_path, name='Rua "das" Flores \\ 7')


def test_an_invitation_survives_mail(folder, tmp_path):
    invitation, path = invite(folder, "João"), tmp_path / "mail.txt"
    code = invitation.code()
    quoted = textwrap.indent(textwrap.fill(code, 70), "> ")
    for text in (code.upper(), f"feira join {code}", f"Hello!\r\n{quoted}\r\nThanks and regards"):
        assert read_invitation(text) == invitation
        for encoding in ("utf-8-sig", "utf-16"):
            path.write_text(text, encoding=encoding)
            assert read_invitation(str(path)) == invitation


def test_a_damaged_invitation_is_refused(folder):
    code = invite(folder, "ana").code()
    for text in (code[:100], code[:-8], code[:500] + code[501:], code[:300] + "abc" + code[300:]):
        with pytest.raises(InputError, match="incomplete or altered"):
            read_invitation(text)
    with pytest.raises(InputError, match="not an invitation"):
        read_invitation(str(folder.settings))


@pytest.mark.parametrize(
    ("added", "complaint"),
    [
        ('[[member]]\nid = "ana"\ndata = "ana.csv"', "feira enroll"),
        ("[pace]\nrebalance_seconds = 70", "must divide"),
        ("[pace]\nrebalance_seconds = 30", "negotiation_seconds"),
        ("[pace]\nround_second = 3", "Did you mean 'round_seconds'"),
        ('[[link]]\nbetween = ["a", "a"]', "to itself"),
    ],
)
def test_mistakes_in_the_operators_file(folder, added, complaint):
    assert folder.read_settings().name == 'Rua "das" Flores \\ 7'
    folder.settings.write_text(folder.settings.read_text() + added)
    with pytest.raises(InputError, match=complaint):
        folder.read_settings()


@pytest.mark.parametrize(
    ("text", "complaint"), [("", "damaged"), ("[]", "damaged"), ('{"format": 3}', "Upgrade")]
)
def test_a_roster_that_cannot_be_used(folder, text, complaint):
    folder.roster.write_text(text)
    with pytest.raises(InputError, match=complaint):
        folder.read_roster()


def test_the_nodes_file(tmp_path):
    home = NodeFolder(tmp_path)
    home.settings.write_text(settings_text())
    with pytest.raises(InputError, match=r"no \[meter\] table"):
        home.read_settings()

    more = '[battery]\ncapacity_kwh = 10\npower_kw = 5\n[home_broker]\nurl = "mqtts://pi"\nca_file = "ca.pem"'
    home.settings.write_text('avoid = ["bia"]\n' + settings_text(p1="/dev/ttyUSB0") + more)
    file = home.read_settings()
    assert (file.meter.device, file.home_broker.ca_file) == ("/dev/ttyUSB0", str(tmp_path / "ca.pem"))
    assert (file.preferences.battery.power_kw, file.preferences.avoid) == (5, ("bia",))

    home.settings.write_text('broker = "mqtt://pi"\n' + settings_text(p1="/dev/ttyUSB0"))
    with pytest.raises(InputError, match=r"line 1: .*mqtts://"):
        home.read_settings()
