"""Taking a channel over from whoever wrote it last: fence first, and only then read what they committed."""

import os
import socket
from collections.abc import Callable

from bridge.config import Config
from bridge.kafka.cluster import Cluster, Headers
from bridge.kafka.publisher import Publisher
from bridge.kafka.restore import load_last_values, starting_checkpoint
from bridge.records.schemas import full_name
from bridge.records.state import ChannelState


def owner_name() -> str:
    return f"{socket.gethostname()}/{os.getpid()}"


def new_publisher(config: Config, cluster: Cluster, feed: str, channel: int, *, bulk: bool = False) -> Publisher:
    transactional = config.delivery_of(feed) == "exactly-once"
    return Publisher(cluster.kafka, cluster.names(feed), channel, transactional=transactional, bulk=bulk)


def restore_state(
    config: Config, cluster: Cluster, headers: Headers, feed: str, channel: int, check: Callable[[], None]
) -> ChannelState:
    """`check` is called now and then, and may raise to give up."""
    names = cluster.names(feed)
    with cluster.log_reader(feed) as log:
        checkpoint = starting_checkpoint(cluster, log, names, channel)
        state = ChannelState(
            names, lambda topic, schema: headers[topic, full_name(schema)], checkpoint, config.feeds[feed].auction_ms
        )
        load_last_values(log, cluster.decoder, state, check)
    return state
