"""Writes schemas/avro/*.avsc from the feeds' tables: `python schemas/generate.py`."""

import json
from pathlib import Path

from bridge.feeds import FEEDS
from bridge.records.schemas import schemas_of

if __name__ == "__main__":
    for feed in FEEDS.values():
        for name, schema in schemas_of(feed).items():
            Path(__file__).parent.joinpath("avro", f"{name}.avsc").write_text(json.dumps(schema, indent=2) + "\n")
