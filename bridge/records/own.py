"""The schemas that no feed's table gives: the common fields, and the bridge's own records."""

from typing import Any

Schema = dict[str, Any]

SOURCES = ("A", "B", "GAP_FILL", "REFRESH")
DATE = {"type": "int", "logicalType": "date"}


def field(name: str, kind: object, doc: str, *, nullable: bool = False) -> Schema:
    if nullable:
        return {"name": name, "type": ["null", kind], "default": None, "doc": doc}
    return {"name": name, "type": kind, "doc": doc}


def record(full_name: str, doc: str, fields: list[Schema]) -> Schema:
    namespace, _, name = full_name.rpartition(".")
    return {"type": "record", "name": name, "namespace": namespace, "doc": doc, "fields": fields}


SESSION_FIELDS = [
    field("channel", "int", "The feed's channel, from 1."),
    field("trading_date", DATE, "The US Eastern date on which the session's first packet was received."),
    field("session", "int", "MACH's session number or, if that is not above the day's previous one, that plus 1."),
]

COMMON_FIELDS = [
    *SESSION_FIELDS,
    field("sequence", "long", "MACH's sequence. (trading_date, session, sequence) only rises within a channel."),
    field(
        "event_time_ns",
        "long",
        "The exchange's time, in nanoseconds since the epoch. Null from a session's start, a lost range or a "
        "malformed System Time until the next good one, and in a refreshed or undecoded record.",
        nullable=True,
    ),
    field("receive_time_ns", "long", "When the first copy arrived. After a gap fill it need not rise."),
    field("source", "string", f"Where the first copy came from. One of {', '.join(SOURCES)}."),
]

UNDECODED = record(
    "miax.common.Undecoded",
    "A message that the bridge could not read. It holds its position, so nothing is missing.",
    [
        *COMMON_FIELDS,
        field("reason", "string", "UNKNOWN_TYPE, or MALFORMED: too short, or a date, text or number that cannot be."),
        field("message", "bytes", "The message as it came, from its type byte on."),
    ],
)

FEED_EVENT = record(
    "miax.common.FeedEvent",
    "What happened to a channel's stream, and above all what is missing from it.",
    [
        *SESSION_FIELDS,
        field("time_ns", "long", "When the bridge saw or decided it."),
        field("kind", "string", "SESSION_STARTED, SESSION_ENDED, GAP_FILLED, GAP_LOST, HISTORY_SKIPPED or REFRESHED."),
        field("first_sequence", "long", "The start of the range that was filled, lost or skipped.", nullable=True),
        field(
            "last_sequence",
            "long",
            "Its end, included. Null in a GAP_LOST where the bridge was away at the session's end: "
            "whatever was sent from first_sequence on, if anything, is missing.",
            nullable=True,
        ),
        field("detail", "string", "The cause, for people. Do not parse it."),
        field("after_sequence", "long", "The event's place in the stream: after this sequence of its session."),
    ],
)
