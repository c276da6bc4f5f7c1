"""Reading the bridge's topics: ordered streams, snapshots and exports. docs/client.md is the manual."""

from bridge.client.types import LossWarning, Notice, Offset, Position, Record, RetentionError, Tradability
from bridge.errors import BridgeError, InputError

__all__ = [
    "BridgeError",
    "InputError",
    "LossWarning",
    "Notice",
    "Offset",
    "Position",
    "Record",
    "RetentionError",
    "Tradability",
]
