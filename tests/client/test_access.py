"""Access lists that leave out the optional topic `refreshes`."""

import pytest
from confluent_kafka.admin import AclBinding, AclOperation

from bridge.client import Client, LossWarning
from bridge.config import parse_config
from bridge.kafka.cluster import Cluster
from tests.ops.test_secured_kafka import FEED, secured  # noqa: F401
from tests.support.publishing import OPENING_NS, Writer, publish
from tests.support.service import wait_until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

TOPIC = f"miax.{FEED}.refreshes"


def test_the_bridge_and_a_reader_do_without_a_topic_that_they_may_not_use(secured, caplog):  # noqa: F811
    bridge, reader = (Cluster.of(parse_config(secured.mapping(login))) for login in ("bridge", "reader"))

    def deny(cluster: Cluster, login: str, operation: str) -> None:
        binding = AclBinding("TOPIC", TOPIC, "LITERAL", f"User:{login}", "*", operation, "DENY")
        secured.admin.create_acls([binding])[binding].result(30)
        wait_until(
            lambda: not cluster.allows(TOPIC, AclOperation.WRITE if login == "bridge" else AclOperation.READ), ""
        )

    headers = bridge.prepare(FEED)
    assert any(name == "refreshes" for name, _ in headers)
    assert reader.allows(TOPIC, AclOperation.READ)
    writer = Writer(bridge, headers, FEED, 1).start_session().trade(50)
    publish(secured.broker.bootstrap_servers, writer.commit())
    for operation, cause in ("WRITE", "no Write right"), ("ALL", "cannot create topic"):
        deny(bridge, "bridge", operation)
        wait_until(lambda cause=cause: bridge.prepare(FEED) and cause in caplog.text, "the access list to change")
        assert not any(name == "refreshes" for name, _ in bridge.prepare(FEED))

    deny(reader, "reader", "READ")
    client = Client.from_config(parse_config(secured.mapping("reader")))
    token = client.snapshot(FEED, channels=[1]).token
    writer.lose(10).refresh(55, writer.market.set_test(False, 10**18)[-1]).translator.event("REFRESHED", OPENING_NS, "")
    publish(secured.broker.bootstrap_servers, writer.commit())
    with pytest.warns(LossWarning, match="this login may not read it"):
        *_, last = client.read(FEED, resume=token, end="now")
    assert (last.topic, last.value["source"], last.value["sequence"]) == ("system-state", "REFRESH", 55)
