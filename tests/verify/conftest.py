"""One prefix for all these tests, since making topics is slow. Each test has a channel of its own."""

import itertools
import uuid

import pytest

from bridge.config import parse_config
from bridge.feeds import FEEDS
from bridge.kafka.cluster import Cluster
from bridge.verify.audit import verify
from tests.support.exchange import config_mapping
from tests.support.publishing import Writer


class Site:
    def __init__(self, kafka, feed, partitions=None):
        self.kafka, self.feed = kafka, feed
        channels = range(1, FEEDS[feed].channels + 1)
        self.mapping = config_mapping({feed: channels}, kafka=kafka, prefix=f"test-{uuid.uuid4().hex[:12]}", servers=0)
        self.mapping["topics"]["partitions"] = partitions
        self.cluster = Cluster.of(parse_config(self.mapping))
        self._headers = self.cluster.prepare(feed)
        self._channels = itertools.count(1)

    def writer(self):
        return Writer(self.cluster, self._headers, self.feed, next(self._channels))

    def audit(self, writer, delivery="exactly-once"):
        return verify(parse_config(self.mapping | {"delivery": delivery}), channels=[writer.channel]).channels[0]


@pytest.fixture(scope="package")
def tom(kafka):
    """Channels share partitions here."""
    return Site(kafka, "pearl-equities-tom", partitions=6)


@pytest.fixture
def alone(kafka):
    """For a test that harms more than its own channel."""
    return Site(kafka, "pearl-equities-tom", partitions=1)


@pytest.fixture
def emerald(kafka):
    return Site(kafka, "emerald-ais", partitions=1)
