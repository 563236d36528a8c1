import pytest
from pydantic import TypeAdapter, ValidationError

from protocol.model import Name

FAMILY = "\U0001f468\u200d\U0001f469\u200d\U0001f467"
SCOTLAND = "\U0001f3f4\U000e0067\U000e0062\U000e0073\U000e0063\U000e0074\U000e007f"
HEART_ON_FIRE, PINK_HEART = "\u2764\ufe0f\u200d\U0001f525", "\U0001fa77"


@pytest.mark.parametrize("emoji", ["🏠", FAMILY, SCOTLAND, HEART_ON_FIRE, PINK_HEART])
def test_a_name_may_hold_an_emoji(emoji):
    assert TypeAdapter(Name).validate_python(f"Casa {emoji}") == f"Casa {emoji}"


@pytest.mark.parametrize(
    "name", ["a\u200dna", "ana\u202e", "ana\x1b[2J", "ana\U000e0067", "🏠\u200d", " ana"]
)
def test_what_would_let_two_names_look_alike_is_refused(name):
    with pytest.raises(ValidationError, match="no control characters"):
        TypeAdapter(Name).validate_python(name)
