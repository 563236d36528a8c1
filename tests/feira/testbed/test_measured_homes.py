"""A few days of the measured homes. benchmarks/results.py runs their whole year."""

import pytest

import feira
from benchmarks.homes import measured


@pytest.mark.parametrize("tariff", ["flat", "time of use"])
def test_the_community_captures_nearly_all_and_leaves_nobody_worse_off(shared, tariff):
    summary = feira.simulate(measured("citylearn-2022", tariff), start="2017-03-10", days=5).summary
    assert summary["slots"] == 5 * 24 - 1
    assert summary["captured"] >= 0.98
    assert summary["worse_off"] == []


def test_the_value_bidder_beats_bands_and_merely_pooling(shared):
    community = measured("citylearn-2022", "time of use").changed(mechanism="auction")
    value, bands, passive = (
        feira.simulate(community.changed(strategy=name), start="2017-03-10", days=4).summary
        for name in ("value", "bands", "passive")
    )
    assert value["captured"] >= max(0.75, bands["captured"], passive["captured"])
    assert value["above_utility"] == bands["above_utility"] == []
