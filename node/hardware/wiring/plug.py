"""Whether a car is plugged in, from the ways in which chargers say so. A doubtful word is never guessed."""

import re

# In turn: truth values, plain words, the states of IEC 61851, and those of OCPP.
PLUGGED = (
    "true on yes 1 "
    "plugged pluggedin connected charging "
    "b b1 b2 c c1 c2 d d1 d2 "
    "preparing suspendedev suspendedevse finishing"
)
UNPLUGGED = "false off no 0 unplugged notplugged notpluggedin disconnected notconnected a a1 a2 available"
MEANINGS = dict.fromkeys(PLUGGED.split(), True) | dict.fromkeys(UNPLUGGED.split(), False)


def is_plugged(value: object) -> bool:
    # Only between letters, or a status of -1 would pass for 1.
    word = re.sub(r"(?<=[a-z])[ _-](?=[a-z])", "", str(value).strip().lower()).removesuffix(".0")
    if word not in MEANINGS:
        raise ValueError(f"{value!r:.40} does not say whether a car is plugged in")
    return MEANINGS[word]
