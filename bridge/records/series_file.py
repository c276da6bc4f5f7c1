"""The record of a row of MIAX's Series Update file: the `series` record's own fields, with no channel or position."""

from bridge.feeds import FEEDS
from bridge.records import own
from bridge.records.schemas import topics_of

TOPIC = "series-file"

_SERIES = topics_of(FEEDS["options-ais"])["series"].schemas[0]

SERIES_FILE_ROW = own.record(
    "miax.ais.SeriesFileRow",
    "An option's definition, from a Series Update file.",
    [
        own.field("trading_date", own.DATE, "The day that the file is for, as stated when it was imported."),
        own.field(
            "update_time", "string", "When it was added or updated: HH:MM:SS.nnnnnnnnn, US Eastern.", nullable=True
        ),
        *_SERIES["fields"][len(own.COMMON_FIELDS) :],
    ],
)
