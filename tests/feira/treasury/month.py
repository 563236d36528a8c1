"""A community's folder, and its market composed from the files as the service does. The test is the nodes."""

from coordinator.ledger import Ledger
from coordinator.market import Market
from coordinator.notes import Notes
from feira.pilot.charters import SettingsReader, compose, dates_of
from feira.pilot.files.keys import read_key
from feira.pilot.files.roster import Pass, Seat
from feira.pilot.files.stored import write_stored
from protocol.evidence import Reading
from protocol.messages import Filing
from tests.parties import HOUR, signer


class Month:
    def __init__(self, folder, now, keys=None):
        self.folder, self.now, self.keys, self.ledger = folder, now, keys or {}, None

    def seat(self, member):
        roster = self.folder.read_roster()
        node = Pass(key=signer(member).public_key, password_hash=roster.coordinator.password_hash)
        seat = Seat(connection_kw=25, node=node, since=self.now)
        write_stored(self.folder.roster, roster.seating(member, seat))

    def edit(self, old, new):
        text = self.folder.settings.read_text()
        assert old in text
        self.folder.settings.write_text(text.replace(old, new, 1))

    def restart(self):
        self.stop()
        folder, key = self.folder, read_key(self.folder.key)
        settings, roster = SettingsReader(folder).read(), folder.read_roster()
        self.charter = compose(settings, roster, int(self.now), self.now)
        exists = folder.ledger.exists()
        self.ledger = (
            Ledger(folder.ledger, key) if exists else Ledger.create(folder.ledger, self.charter, key)
        )
        self.ledger.db.execute("PRAGMA synchronous = OFF")
        self.notes, dates = Notes(roster.community, folder.notes), dates_of(settings, roster)
        self.market = Market(self.charter, key, self.ledger, now=self.now, dates=dates, notes=self.notes)

    def stop(self):
        if self.ledger:
            self.ledger.close()
            self.notes.close()
        self.ledger = None

    def file(self, member, slot, taken, given, revision=0, **fields):
        reading = Reading(member=member, slot=slot, import_wh=taken, export_wh=given, revision=revision)
        signed = reading.signed(self.charter.id, self.keys.get(member) or signer(member))
        filing = Filing(
            member=member, slot=slot, reading=signed, revision=revision, sent_at=self.now, **fields
        )
        return self.market.receive(filing, self.now)

    def run(self, days, registers):
        """In hourly slots. The coordinator is started first, and stopped afterwards."""
        self.restart()
        for _ in range(24 * days):
            slot, self.now = self.now, self.now + HOUR
            for member, wh in registers.items():
                self.file(member, slot, *wh)
            self.market.bookkeeper.tick(self.now + 300)
        self.stop()
