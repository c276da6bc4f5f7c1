"""Inputs with which the fuzzers have found a fault, made as short as they can be."""

import pytest

from tests.fuzz.targets import DATA, RAW, SKIP, START, frame, journal
from tests.sequencing.bench import data

LINE_B = 8

FINDINGS = {
    "a session's lost rest starts after the messages that were fetched for it": [
        *(frame(START, 1), frame(SKIP, 2), frame(DATA, 4)),
        *(frame(START, 2), frame(DATA, 0)),
    ],
    "what seemed to open a session is taken by the one before": [
        *(frame(SKIP, 40), frame(SKIP | LINE_B, 40), frame(DATA, 0), frame(RAW, 0, data(42, tag="other"))),
        *(frame(DATA | LINE_B, 2), frame(DATA, 0), frame(START, 1), frame(START, 1)),
    ],
}


@pytest.mark.parametrize("name", FINDINGS)
def test_the_journal_plays_in_order(name):
    journal(b"".join(FINDINGS[name]))  # It asserts that every position comes once, and in order.
