"""A member that tells the market something false. Its meter and its own devices stay as they are."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from node.agent import Agent
from node.devices import Outlook
from node.devices.home import Present
from node.planning.household import Beat, Household


@dataclass(frozen=True)
class Lie:
    """It adds `kw` to its net in some steps: import, or if negative, export. Or it `hides` its net there."""

    kw: float = 0.0
    steps: Literal["present", "later", "all"] = "present"
    hides: bool = False
    silent: bool = False


def tell(agent: Agent, lie: Lie | None) -> None:
    """From the next beat on, under any mechanism. None ends it."""
    household = agent.household

    def outlook(beat: Beat, present: Present, ahead: bool) -> Outlook:
        true = Household.outlook(household, beat, present, ahead)
        if lie is None:
            return true
        step = np.arange(len(true.hours))
        chosen = {"present": step == 0, "later": step > 0, "all": step >= 0}[lie.steps]
        kept, added = ~(chosen & lie.hides), chosen * lie.kw * household.charter.calendar.slot_hours
        load, pv = true.load_kwh * kept + added.clip(min=0), true.pv_kwh * kept - added.clip(max=0)
        return replace(true, load_kwh=load, pv_kwh=pv, metered_kwh=true.metered_kwh * kept[0])

    def present(now: float) -> Present | None:
        return None if lie and lie.silent else type(household.home).present(household.home, now)

    vars(household)["outlook"], vars(household.home)["present"] = outlook, present
