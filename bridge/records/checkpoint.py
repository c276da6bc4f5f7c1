"""A channel's checkpoint. `own.CHECKPOINT` says what each field means."""

from dataclasses import dataclass, fields
from datetime import date
from typing import Any, Literal

from bridge.errors import BridgeError

FORMAT_VERSION = 1


@dataclass
class Checkpoint:
    channel: int
    trading_date: date = date(1970, 1, 1)
    session: int = 0
    sequence: int = 0
    time_ns: int = 0
    state: Literal["LIVE", "RECOVERING", "SILENT"] = "SILENT"
    line_a_time_ns: int | None = None
    line_b_time_ns: int | None = None
    owner: str = ""
    open_gaps: int = 0
    format_version: int = FORMAT_VERSION
    mach_session: int = 0
    origin_time_ns: int = 0
    session_time_ns: int = 0
    anchor_sequence: int = 0
    anchor_time_ns: int = 0
    anchor_message: bytes = b""
    system_time_s: int | None = None
    test_sequence: int = 0
    refreshed_sequence: int = 0
    refresh_due: bool = False
    clearing: bool = False
    ended: bool = False

    @property
    def position(self) -> tuple[date, int, int]:
        return self.trading_date, self.session, self.sequence

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Checkpoint":
        """Fields that a later release added under the same format version are left out."""
        return cls(**{field.name: record[field.name] for field in fields(cls) if field.name in record})

    def require_known_format(self) -> None:
        if self.format_version > FORMAT_VERSION:
            raise BridgeError(
                f"channel {self.channel}'s checkpoint has format {self.format_version}, and this release reads up to "
                f"{FORMAT_VERSION}: run the newer release that wrote it"
            )
