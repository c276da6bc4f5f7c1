"""The two messages that every feed has."""

from bridge.feeds.table import Clock, Code, Field, Integer, Message, Text, Topic, letters

NANOSECONDS = Field("nanoseconds", Clock())

SYSTEM_TIME = Topic(
    "system-time",
    "miax.common.SystemTime",
    "The second that later messages count their nanoseconds from. Sent only in seconds that have messages.",
)
SYSTEM_STATE = Topic("system-state", "miax.common.SystemState", "The state of a channel's engine.", latest=True)

START_OF_HOURS, START_OF_TEST, END_OF_TEST = "START_OF_SYSTEM_HOURS", "START_OF_TEST_SESSION", "END_OF_TEST_SESSION"
_STATUS = letters({"S": START_OF_HOURS, "C": "END_OF_SYSTEM_HOURS", "1": START_OF_TEST, "2": END_OF_TEST})


def market_codes(known: str) -> Code:
    return letters({letter: letter for letter in known})


def system_time(message_type: int) -> Message:
    return Message(message_type, "system_time", SYSTEM_TIME, (Field("seconds", Clock()),))


def system_state(message_type: int, session_id_size: int) -> Message:
    fields = (
        NANOSECONDS,
        Field("version", Text(8), "The feed's version, such as AIS2.0."),
        Field("session_id", Integer(session_id_size), "The exchange's id for the session. It can repeat in a day."),
        Field("status", _STATUS, "Between the start and end of a test, typed records go to test-session alone."),
    )
    return Message(message_type, "system_state", SYSTEM_STATE, fields)
