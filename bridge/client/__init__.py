"""Reading the bridge's topics and archives: streams, snapshots and tables. docs/client.md is the manual."""

from bridge.client.client import Client
from bridge.client.prime.allocation import Allocation, Fill, Response, estimate_allocation
from bridge.client.prime.tracker import Auction, AuctionTracker
from bridge.client.snapshot import Snapshot
from bridge.client.stream import Stream
from bridge.client.types import LossWarning, Notice, Offset, Position, QueryWarning, Record, Tradability
from bridge.errors import BridgeError, InputError, RetentionError

__all__ = [
    "Allocation",
    "Auction",
    "AuctionTracker",
    "BridgeError",
    "Client",
    "Fill",
    "InputError",
    "LossWarning",
    "Notice",
    "Offset",
    "Position",
    "QueryWarning",
    "Record",
    "Response",
    "RetentionError",
    "Snapshot",
    "Stream",
    "Tradability",
    "estimate_allocation",
]
