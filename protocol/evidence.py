"""Readings and trades. They carry signatures of their own, which the ledger keeps for any auditor."""

from typing import Annotated, Literal, Self

from pydantic import Field

from protocol.amounts import MICRO
from protocol.model import MAX_KW, MAX_PRICE, Model, Name
from protocol.signing import Signature, Signer, statement

Slot = Annotated[int, Field(ge=0, lt=2**34)]
Count = Annotated[int, Field(ge=0, lt=2**48)]
Wh = Annotated[int, Field(ge=0, le=int(MAX_KW * 1000))]
MicroPrice = Annotated[int, Field(ge=-int(MAX_PRICE * MICRO), le=int(MAX_PRICE * MICRO))]


class Reading(Model):
    """A slot's two registers. The member signs a meter's reading, the coordinator one from the utility."""

    member: Name
    slot: Slot
    import_wh: Wh
    export_wh: Wh
    source: Literal["meter", "utility"] = "meter"
    revision: Count = 0
    signature: Signature | None = None

    @property
    def rank(self) -> tuple[bool, int]:
        """Of two readings for one member and slot, the higher rank counts."""
        return self.source == "utility", self.revision

    def text(self, community: str) -> bytes:
        fields = self.member, self.slot, self.import_wh, self.export_wh, self.source, self.revision
        return statement("reading", community, *fields)

    def signed(self, community: str, signer: Signer) -> Self:
        return self.model_copy(update={"signature": signer.sign(self.text(community))})


class Trade(Model):
    """Peers both sign a trade. One that the coordinator made has no signatures but the ledger's."""

    slot: Slot
    seller: Name
    buyer: Name
    energy_wh: Wh
    price: MicroPrice
    seller_signature: Signature | None = None
    buyer_signature: Signature | None = None

    @property
    def pair(self) -> tuple[str, str]:
        return min(self.seller, self.buyer), max(self.seller, self.buyer)

    @property
    def rank(self) -> tuple[int, int, str]:
        """Should a pair sign twice for one slot, the lower rank counts, whichever arrives first."""
        return self.energy_wh, self.price, self.seller

    def text(self, community: str) -> bytes:
        return statement("trade", community, self.slot, self.seller, self.buyer, self.energy_wh, self.price)

    def signature_of(self, member: str) -> str | None:
        return self.seller_signature if member == self.seller else self.buyer_signature

    def signed(self, community: str, member: str, signer: Signer) -> Self:
        field = "seller_signature" if member == self.seller else "buyer_signature"
        return self.model_copy(update={field: signer.sign(self.text(community))})


def record_text(community: str, record: int, digest: str) -> bytes:
    """What the coordinator signs for each record of the ledger."""
    return statement("record", community, record, digest)
