"""Writes schemas/avro/*.avsc from the feeds' tables: `python schemas/generate.py`."""

import json
from pathlib import Path

from bridge.feeds import FEEDS
from bridge.records.schemas import full_name, schemas_of
from bridge.records.series_file import SERIES_FILE_ROW

DIRECTORY = Path(__file__).parent / "avro"


def files() -> dict[str, str]:
    """Each file's text, by name."""
    schemas = [SERIES_FILE_ROW, *(schema for feed in FEEDS.values() for schema in schemas_of(feed).values())]
    return {f"{full_name(schema)}.avsc": json.dumps(schema, indent=2) + "\n" for schema in schemas}


if __name__ == "__main__":
    for name, text in files().items():
        (DIRECTORY / name).write_text(text)
