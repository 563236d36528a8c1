"""What a run tells its workers, and how a worker knows that it holds the same community."""

import hashlib
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
from pydantic import Field
from pydantic_core import to_json

from feira.testbed.community import Community, Member
from feira.testbed.opening import Task
from feira.testbed.period import Period
from protocol.calendar import Calendar
from protocol.charter import Mechanism
from protocol.errors import InputError
from protocol.model import Model
from protocol.topics import level


class Topics(NamedTuple):
    """A worker knocks, and a run that is waiting answers with the job. Then they exchange notes."""

    knock: str
    job: str
    notes: str

    @classmethod
    def of(cls, room: str) -> "Topics":
        return cls(*(f"feira/testbed/{level(room)}/{name}" for name in cls._fields))


class Job(Model):
    run: str  # The charter's id.
    version: str
    task: Task
    mechanism: Mechanism
    period: tuple[int, int, int]  # Start, slots and beats.
    shares: list[list[str]] = Field(min_length=1)
    digests: dict[str, str]

    @classmethod
    def of(cls, run: str, period: Period, task: Task, workers: int) -> "Job":
        community = period.community
        # Dealt out like cards, with the busiest first, so that all workers finish a round together.
        order = sorted(
            community.with_nodes,
            key=lambda m: (not m.preferences.initial_state(), -len(m.preferences.devices)),
        )
        return cls(
            run=run,
            version=version("feira"),
            task=task,
            mechanism=community.rules.mechanism,
            period=(period.start, period.slots, period.beats),
            shares=[[member.id for member in order[first::workers]] for first in range(workers)],
            digests=_digests(community, {member.id for member in order}),
        )

    def accept(self, community: Community, share: int, workers: int) -> Period:
        """The run's period over a worker's own copy of the community, if that is the same."""
        if self.version != version("feira"):
            cause = f"the run has feira {self.version}, and the worker {version('feira')}"
            raise InputError(cause, remedy="Install the same version on both.")
        if workers != len(self.shares):
            cause = f"the run has {len(self.shares)} shares, and the worker was started as {share}/{workers}"
            raise InputError(cause, remedy=f"Give each a --share like 1/{len(self.shares)}.")
        community = community.changed(mechanism=self.mechanism)
        for part, digest in _digests(community, set(self.shares[share - 1])).items():
            if digest != self.digests.get(part):
                raise InputError(
                    f"the worker's community differs from the run's in {part}",
                    remedy="Copy the run's community file and data to the worker.",
                )
        rules = community.rules
        return Period(community, Calendar(rules.timezone, rules.slot_minutes), *self.period)


def _digests(community: Community, with_data: set[str]) -> dict[str, str]:
    parts = {f"the setting {name}": _digest(to_json(value)) for name, value in community.rules}
    parts["the links"] = _digest(to_json(community.links))
    if weather := community.weather:
        values = np.nan_to_num(weather.w_m2, nan=-1.0).astype("<f8").tobytes()
        parts["the weather forecast"] = _digest(to_json([weather.start, weather.seconds]) + values)
    else:
        parts["the weather forecast"] = ""
    parts["the list of members"] = _digest(to_json([member.id for member in community.members]))
    for m in community.members:
        settings = m.preferences, m.load_scale, m.pv_scale, m.connection_kw, m.control, m.node
        parts[f"the settings of {m.id}"] = _digest(to_json(settings))
        if m.id in with_data:
            parts[f"the data of {m.id}"] = _digest(_data(m))
            for name, use in m.uses.items():
                parts[f"the use of {m.id}'s {name}"] = _digest((use.values() + 0.0).astype("<f8").tobytes())
    return parts


def _data(member: Member) -> bytes:
    """By value, so that a file may be saved in another way or under another name."""
    if (profile := member.profile) is None:
        return b""
    step = profile.interval_seconds
    series = np.array(profile.series(profile.start, step, (profile.end - profile.start) // step)) + 0.0
    return to_json([profile.start, profile.end, step]) + series.astype("<f8").tobytes()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
