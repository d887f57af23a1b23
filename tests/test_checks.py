"""Counts have limits, and a hint never leads to a name that means something else."""

import pytest

from nashgym.checks import one_of, whole_number
from nashgym.spelling import suggestion

KNOWN = [
    *("pda", "apda", "pricing", "wmmse", "best-response", "neighbours", "bisection", "loss_db"),
    *("tx_antennas", "min_distance", "asynchronous", "siso-small-v0", "siso-strong-v0"),
]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("PDA", "pda"),
        ("pdaa", "pda"),
        ("bestresponse", "best-response"),
        ("best_respnose", "best-response"),
        ("neighbors", "neighbours"),
        ("prising", "pricing"),
        ("bisect", "bisection"),
        ("siso-small", "siso-small-v0"),
        ("water_filing", "best-response"),
    ],
)
def test_a_slip_or_an_alias_gets_a_hint(typed, meant):
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
        one_of("name", typed, KNOWN, aliases={"water-filling": "best-response"})


@pytest.mark.parametrize(
    "typed",
    [
        *("waterfilling", "pga", "mmse", "cross_db", "rx_antennas", "max_distance"),
        *("synchronous", "miso-small-v0", "siso", "p", ""),
    ],
)
def test_another_word_gets_no_hint(typed):
    assert suggestion(typed, KNOWN) is None


@pytest.mark.parametrize("count", [1001, 10**12, 10**5000], ids=["just", "far", "unprintable"])
def test_a_count_above_its_limit_is_refused_by_name(count):
    assert whole_number("episodes", 1000, maximum=1000) == 1000
    with pytest.raises(ValueError, match="episodes must be at most the limit of 1,000, got"):
        whole_number("episodes", count, maximum=1000)
