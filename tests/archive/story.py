"""Four days on three channels, in Kafka and in two archives, and the ways of comparing their readers."""

import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from unittest import mock

from bridge.archiver import commits
from bridge.client import Client, Notice, Record
from tests.client.stage import TOM, Stage, trade

FIRST_DAY = "2027-01-14"


class Story:
    """It is read only. `joined` reads an archive that ends on the third day, at another time on each channel."""

    def __init__(self, kafka: str, folder: Path) -> None:
        self.stage = stage = Stage(kafka, f"story-{uuid.uuid4().hex[:12]}", TOM)
        self.channels = one, two, three = [stage.channel() for _ in range(3)]
        self.folder, self.partial = folder / "whole", folder / "partial"
        with mock.patch.object(commits, "GROUP_ROWS", 150):
            for channel in self.channels:
                channel.trade(600).write()
            stage.archive(self.folder)
            one.lose(30).answer(615, 603, 650).end_refresh().trade(500).write()
            two.send(two.market.set_test(True, two.clock_ns)).trade(100)
            two.send([*two.market.set_test(False, two.clock_ns), b"\xffunknown"]).trade(300).write()
            three.start_session().clear().trade(400).write()
            for channel in (one, two):  # The third is silent on the second day.
                channel.next_day().trade(700).write()
            three.clock_ns = one.clock_ns
            for channel in self.channels:
                channel.next_day().trade(200 * channel.channel).write()
            stage.archive(self.folder)
            shutil.copytree(self.folder, self.partial)
            two.lose(5).answer(402).end_refresh().trade(50).write()
            for channel in self.channels:
                channel.trade(500).send([trade(1)]).write()
                channel.next_day().trade(300).write()
            self.archive = stage.archive(self.folder)
        self.kafka = stage.client
        self.joined = Client(kafka, prefix=stage.prefix, archive=self.partial)


def by_channel(items: Iterable[Record | Notice]) -> dict[int, list[Record | Notice]]:
    """Only within a channel is the order promised."""
    found: dict[int, list[Record | Notice]] = {}
    for item in items:
        found.setdefault(item.channel, []).append(item)
    return found
