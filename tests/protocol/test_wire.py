import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import topics, wire
from protocol.errors import Dropped
from protocol.links import PARTNERS, default_links
from protocol.messages import KINDS, Call, Proposal
from protocol.signing import statement
from tests.parties import START, charter_of, signer

CHARTER = charter_of("ana", "a/+#")


def proposal(member="ana"):
    return Proposal(member=member, slot=START, negotiation=0, round=0, net_kwh=[1.5] * 24, weight=0)


def sealed(message, by, community="street"):
    topic = topics.topic_of(community, message)
    return topic, wire.seal(topic, message, signer(by))


def signed_text(body):
    topic = topics.topic_of("street", proposal())
    return topic, signer("ana").sign(statement("message", topic, "") + body).encode() + b" " + body


def reason(topic, payload):
    with pytest.raises(Dropped) as caught:
        wire.unseal(CHARTER, topic, payload)
    return caught.value.reason


def test_a_name_stays_text_in_its_topic():
    topic, payload = sealed(proposal("a/+#"), "a/+#")
    assert topic == "feira/1/street/from/a%2F%2B%23/proposal"
    assert wire.unseal(CHARTER, topic, payload) == proposal("a/+#")


def test_only_the_rightful_sender_can_sign():
    call = Call(slot=START, negotiation=0, round=0, price=[], correction=[], rho=[])
    assert reason(*sealed(proposal(), "a/+#")) == reason(*sealed(call, "ana")) == "forged"
    assert reason(*sealed(proposal("eve"), "eve")) == "unknown sender"


def test_a_message_is_bound_to_its_community_and_its_topic():
    topic, _ = sealed(proposal(), "ana")
    assert reason(topic, sealed(proposal(), "ana", "another")[1]) == "forged"
    assert reason(topic, wire.seal(topic, proposal("a/+#"), signer("ana"))) == "forged"
    assert reason("feira/1/street/all/proposal", b"") == "unknown topic"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (b"1.5", b"NaN", "non-finite"),
        (b"1.5", b"-Infinity", "non-finite"),
        (b"1.5", b"1e999", "non-finite"),
        (b"1.5", b"null", "malformed"),
        (b'"version":1', b'"version":2', "malformed"),
        (b"{", b"{" + b" " * 10_000, "oversized"),
    ],
)
def test_a_members_own_signature_does_not_excuse_rubbish(old, new, expected):
    assert reason(*signed_text(proposal().model_dump_json().encode().replace(old, new, 1))) == expected


def test_a_field_from_a_later_release_is_read_past():
    body = proposal().model_dump_json().encode().replace(b"{", b'{"novelty":3,', 1)
    assert wire.unseal(CHARTER, *signed_text(body)) == proposal()


@given(st.data())
def test_any_changed_byte_is_caught(data):
    topic, payload = sealed(proposal(), "ana")
    at = data.draw(st.integers(0, len(payload) - 1))
    changed = payload[:at] + bytes([payload[at] ^ data.draw(st.integers(1, 255))]) + payload[at + 1 :]
    assert reason(topic, changed) == "forged"


@pytest.mark.parametrize("count", [31, 32, 33, 48, 100, 1000])
def test_a_large_community_gets_a_bounded_number_of_partners(count):
    links = default_links([str(number) for number in range(count)])
    assert len({frozenset(link.between) for link in links}) == len(links) == count * PARTNERS // 2


def test_a_small_community_links_every_pair():
    assert len(default_links([str(number) for number in range(30)])) == 30 * 29 // 2


def test_the_protocols_page_names_every_message_and_field_and_its_example_is_true():
    page = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text(encoding="utf-8")
    for kind, message in KINDS.items():
        section = page.split(f"### `{kind}`")[1].split("\n#")[0]
        assert [
            field for field in message.model_fields if field != "version" and f"`{field}`" not in section
        ] == []
    topic, payload = re.search(r"topic +(\S+)\npayload +(.+)\n", page).groups()
    assert wire.unseal(CHARTER, topic, payload.encode()).member == "ana"
