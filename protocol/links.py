"""Who may trade with whom when a community names no links."""

from collections.abc import Sequence
from itertools import combinations

from protocol.charter import TradeLink

ALL_PAIRS_UP_TO = 30
PARTNERS = 16


def default_links(members: Sequence[str]) -> tuple[TradeLink, ...]:
    """All pairs in a small community; in a large one, `PARTNERS` each.

    Give the members sorted so that like stands beside like: consumers, then solar homes, and so on. Each
    one's partners are spread evenly along that order, and so are a fair sample of the whole community.
    """
    count = len(members)
    if count <= ALL_PAIRS_UP_TO:
        return tuple(TradeLink(between=pair) for pair in combinations(members, 2))
    # The stride of 1 keeps the graph in one piece whatever the others have in common with the count.
    strides = {1} | {round(count * k / PARTNERS - 0.75) for k in range(2, PARTNERS // 2 + 1)}
    return tuple(
        TradeLink(between=(members[index], members[(index + stride) % count]))
        for index in range(count)
        for stride in sorted(strides)
    )
