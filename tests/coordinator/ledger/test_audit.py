import sqlite3
import stat
import threading
from contextlib import closing

import pytest

from coordinator.billing import BillingPeriod, close_period
from coordinator.ledger import Ledger, LedgerError, audit, verify
from coordinator.ledger.backup import back_up
from coordinator.ledger.records import Closing, Netting, Rows, reading_row
from protocol.evidence import Trade
from protocol.signing import Signer
from tests.coordinator.ledger.street import TERMS, Street, march

ALPHABET = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"


@pytest.fixture
def street(tmp_path):
    """Records 0 to 3 open the ledger, and 4, 5 and 6 settle three slots."""
    street = Street(tmp_path)
    for hour in range(3):
        slot = street.slot(march(1), hour)
        trade = Trade(slot=slot, seller="ana", buyer="bia", energy_wh=500, price=400_000)
        for member in trade.pair:
            trade = trade.signed("street", member, street.keys[member])
        street.settle(slot, trades=[trade])
    return street


def test_changing_any_stored_value_is_found_and_its_slot_named(street):
    db, slot = street.ledger.db, street.slot(march(1), 1)
    assert verify(street.path).ok
    for table in ("records", "readings", "trades", "entries"):
        cursor = db.execute(f"SELECT * FROM {table} WHERE record = 5")
        row, names = cursor.fetchall()[0], [column[0] for column in cursor.description]
        match = " AND ".join(f"{name} IS ?" for name in names)
        for index, (name, value) in enumerate(zip(names, row, strict=True)):
            changed = value + 1000 if isinstance(value, int) else value + "x"
            db.execute(f"UPDATE {table} SET {name} = ? WHERE {match}", [changed, *row])
            found = verify(street.path)
            assert (found.ok, found.record) == (False, 5), (table, name)
            assert found.slot == (changed if name == "slot" else slot), (table, name)
            forged = [*row[:index], changed, *row[index + 1 :]]
            db.execute(f"UPDATE {table} SET {name} = ? WHERE {match}", [value, *forged])
    assert verify(street.path).ok


@pytest.mark.parametrize("table", ["records", "head"])
def test_the_spare_bits_of_a_signature_count(street, table):
    signature = street.ledger.db.execute(f"SELECT signature FROM {table} WHERE record = 6").fetchone()[0]
    same_bytes = signature[:-3] + ALPHABET[ALPHABET.index(signature[-3]) + 1] + "=="
    street.ledger.db.execute(f"UPDATE {table} SET signature = ? WHERE record = 6", [same_bytes])
    assert not verify(street.path).ok


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ("DELETE FROM records WHERE record = 6", "cut short"),
        ("DELETE FROM records WHERE record = 5", "this record is missing"),
        ("INSERT INTO entries VALUES (99, 'ana', 0, 0, 0, 0, 0, 0, 5, 5)", "no record vouches for"),
        ("DROP TABLE trades", "cannot be read"),
    ],
)
def test_rows_added_or_removed_are_found(street, change, fault):
    street.ledger.db.execute(change)
    assert fault in verify(street.path).fault


def test_the_key_does_not_let_a_coordinator_cheat(street, tmp_path):
    slot = street.slot(march(2))
    honest = street.reading(slot, "bia", 1000, 0)
    forged = honest.model_copy(update={"import_wh": 9000})
    overcharged = Rows([reading_row(honest)], [], [("bia", 1000, 0, 0, 0, 0, 0, 2_000_000, 1_000_000)])
    close_early = Closing(start=0, end=slot, payable=True).model_dump_json()
    cheats = {
        "the signature on the reading of bia": (
            "slot",
            slot,
            TERMS.model_dump_json(),
            Rows([reading_row(forged)], [], []),
        ),
        "its entries are not what": ("slot", slot, TERMS.model_dump_json(), overcharged),
        "does not follow from the confirmed netting": ("close", None, close_early),
    }
    for index, (fault, record) in enumerate(cheats.items()):
        back_up(street.path, copy := tmp_path / f"{index}.db")
        with Ledger(copy, street.signer) as ledger, ledger.transaction():
            ledger.append(*record)
        assert fault in verify(copy).fault


def test_a_closed_period_cannot_be_made_payable_or_closed_again(street, tmp_path):
    street.settle(street.slot(march(2)))
    close_period(street.ledger, BillingPeriod(march(1), march(1)))
    again = Closing(start=street.slot(march(1)), end=street.slot(march(2)), payable=False)
    for kind, body, fault in [
        ("netting", Netting(since=0), "is payable"),
        ("close", again, "does not follow"),
    ]:
        back_up(street.path, copy := tmp_path / f"{kind}.db")
        with Ledger(copy, street.signer) as ledger, ledger.transaction():
            ledger.append(kind, None, body.model_dump_json())
        assert fault in verify(copy).fault


def test_receipts_expose_a_cut_a_rewrite_and_a_false_amount(street, tmp_path):
    back_up(street.path, old := tmp_path / "old.db")
    slot = street.slot(march(2))
    street.settle(slot)
    receipt = street.receipt(slot, "bia")
    street.settle(slot, {"caio": (0, 1000)})
    assert verify(street.path, receipts=[receipt, street.receipt(slot, "bia")]).receipts == 2
    assert "another amount" in verify(street.path, receipts=[receipt.model_copy(update={"amount": 1})]).fault
    assert verify(old).ok and "was cut" in verify(old, receipts=[receipt]).fault
    with Ledger(old, street.signer) as rewritten:
        rewritten.settle(slot, TERMS, [street.reading(slot, "bia", 2000, 0)], [])
    found = verify(old, receipts=[receipt])
    assert "was rewritten" in found.fault and found.slot == slot


def test_another_key_is_refused(street):
    assert verify(street.path, key=street.signer.public_key).ok
    assert "another key" in verify(street.path, key=Signer.generate().public_key).fault


@pytest.mark.parametrize("workers", [1, 2])
def test_stretches_and_workers_give_the_same_answer(street, monkeypatch, workers):
    monkeypatch.setattr(audit, "STRETCH", 2)
    monkeypatch.setattr(audit, "PARALLEL_BYTES", 0)
    street.keys["ana"] = Signer.generate()
    street.ledger.register({member: key.public_key for member, key in street.keys.items()})
    street.settle(street.slot(march(2)))
    found = verify(street.path, workers=workers)
    assert (found.ok, found.records, found.slots) == (True, 9, 4)
    street.ledger.db.execute("UPDATE entries SET fee = fee + 1 WHERE record IN (5, 8)")
    assert verify(street.path, workers=workers).record == 5


def test_backups_made_during_settlement_verify_and_can_be_restored(street, tmp_path):
    stop = threading.Event()

    def keep_settling():
        with Ledger(street.path, street.signer) as ledger:
            for slot in range(street.slot(march(2)), street.slot(march(20)), 3600):
                ledger.settle(slot, TERMS, [street.reading(slot, "ana", 5, 0)], [])
                if stop.is_set():
                    break

    market = threading.Thread(target=keep_settling)
    market.start()
    copies = [tmp_path / "backups" / f"{index}.db" for index in range(4)]
    for copy in copies:
        back_up(street.path, copy)
    stop.set()
    market.join()
    assert all(verify(copy).ok and verify(copy).slots >= 3 for copy in copies)
    assert sorted((tmp_path / "backups").iterdir()) == copies
    assert stat.S_IMODE(copies[0].stat().st_mode) == 0o600
    with pytest.raises(LedgerError, match="replaces nothing"):
        back_up(street.path, copies[0])
    Ledger(copies[0], street.signer).close()
    with closing(sqlite3.connect(copies[0])) as restored:
        assert restored.execute("PRAGMA journal_mode").fetchone() == ("wal",)
