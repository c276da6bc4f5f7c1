"""The verdict names each way in which Kafka can differ from what was sent."""

import pytest

from bridge.demo.ledger import Ledger
from bridge.feeds import FEEDS

GOOD = [("series", 1), ("system-time", 2), ("simple-liquidity-events", 3), ("prime-auctions", 3), ("series", 4)]
LATEST = [("series.latest", 1), ("series.latest", 4)]


@pytest.mark.parametrize(
    ("records", "faults"),
    [
        (GOOD + LATEST, []),
        (GOOD[1:] + LATEST, ["1 missing (0 declared lost in feed-events)"]),
        (GOOD[:2] + GOOD[3:] + LATEST, ["1 missing (0 declared lost in feed-events)"]),
        ([*GOOD, ("undecoded", 2), *LATEST], ["1 repeated"]),
        (GOOD[::-1] + LATEST, ["1 out of order"]),
        ([*GOOD, ("series", 5), *LATEST], ["1 never sent"]),
        (GOOD + LATEST[:1], ["1 wrong in .latest"]),
        ([*GOOD, *LATEST, ("series.latest", None)], ["1 wrong in .latest"]),
    ],
)
def test_faults(records, faults):
    ledger = Ledger(FEEDS["options-ais"])
    for topic, sequence in records:
        ledger.add(topic, "9@1", sequence and {"channel": 1, "sequence": sequence, "source": "A"})
    assert list(ledger.faults({1: 4}, {("series", "9@1"): 4})) == faults
