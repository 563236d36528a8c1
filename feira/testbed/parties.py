"""Makes the parties of a run: a charter with fresh keys, and for each member an agent in a house."""

import secrets
from dataclasses import dataclass

from feira.testbed.community import Community, Member
from feira.testbed.house import House
from feira.testbed.period import Period
from node.agent import Agent
from node.planning.sky import Sky
from node.store import Store
from protocol import charter as public
from protocol.charter import Charter, Pace, TradeLink
from protocol.links import default_links
from protocol.messages import OwnTerms
from protocol.signing import Signer


@dataclass(frozen=True)
class Parties:
    charter: Charter
    coordinator: Signer
    signers: dict[str, Signer]  # Of the members that this process holds.


def make_parties(community: Community, pace: Pace) -> Parties:
    coordinator, signers = (
        Signer.generate(),
        {member.id: Signer.generate() for member in community.with_nodes},
    )
    keys = {name: signer.public_key for name, signer in signers.items()}
    charter = make_charter(community, pace, run_name(community), coordinator.public_key, keys)
    return Parties(charter, coordinator, signers)


def run_name(community: Community) -> str:
    """Runs that share a broker must not hear each other."""
    return f"{community.rules.name[:80].strip()}-{secrets.token_hex(4)}"


def make_charter(
    community: Community, pace: Pace, run: str, coordinator_key: str, keys: dict[str, str]
) -> Charter:
    return Charter(
        **dict(community.rules.model_copy(update={"sharing": community.sharing})),
        id=run,
        coordinator_key=coordinator_key,
        pace=pace,
        members=tuple(
            public.Member(id=m.id, key=keys[m.id], connection_kw=m.connection_kw)
            for m in community.with_nodes
        ),
        links=_links(community) if community.rules.mechanism == "p2p" else (),
    )


def _links(community: Community) -> tuple[TradeLink, ...]:
    def kind(member: Member) -> tuple[object, ...]:
        sources = [device for device in member.preferences.owned if device.can_export]
        stores = [device.stores for device in sources]
        return not all(stores), any(stores), member.pv_scale > 0, member.id

    return community.links or default_links([member.id for member in sorted(community.with_nodes, key=kind)])


def make_agent(
    charter: Charter,
    signer: Signer,
    member: Member,
    period: Period,
    *,
    seed: int = 0,
    store: Store | None = None,
) -> tuple[Agent, House]:
    first, past = period.history(member)
    before = (
        past[:, -1] / period.calendar.slot_hours
        if past.size
        else None
        if member.profile
        else past.sum(axis=1)
    )
    house = House(member, period, before)
    agent = Agent(charter, member.id, signer, member.preferences, house, seed=seed, store=store)
    if charter.special:
        agent.household.take_terms(OwnTerms.of(charter, member.id))
    agent.household.history.record_run(first, *past)
    for device in member.preferences.reservoirs:
        member.uses[device.name].teach(device, agent.household.habits[device.name], period.start)
    if period.community.weather:
        agent.household.sky = Sky(agent.household.history, period.community.weather)
    return agent, house
