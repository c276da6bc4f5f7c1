"""MIAX Emerald Administrative Information Subscriber feed, 1.0a and 1.0b."""

from bridge.feeds.ais import REFRESH_KINDS, shared_messages
from bridge.feeds.table import Feed

FEED = Feed(
    name="emerald-ais",
    channels=12,
    recovery="SesM",
    price_precision=19,
    price_scale=4,
    messages=shared_messages(with_origin=False),
    refresh_kinds=REFRESH_KINDS,
)
