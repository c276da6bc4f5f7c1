"""Records that librdkafka fails by itself, with no word from a broker. No checkpoint may pass them."""

from collections.abc import Iterator
from contextlib import contextmanager

import pytest
from confluent_kafka.admin import AclBinding, AclBindingFilter

from bridge import devkafka
from bridge.config import parse_config
from bridge.kafka.cluster import Cluster
from bridge.kafka.publisher import Publisher, PublishError
from tests.faults.rig import TOM, Rig
from tests.support.publishing import Writer
from tests.support.service import command, wait_until


@pytest.mark.parametrize("bulk", [False, True], ids=["run", "ingest"])
def test_no_checkpoint_follows_a_record_for_a_partition_that_does_not_exist(make_rig, delivery, bulk):
    rig = make_rig()
    cluster = Cluster.of(parse_config(rig.mapping))
    *records, checkpoint = Writer(cluster, cluster.prepare(TOM), TOM, 1).start_session().trade(5).commit()
    transactional = delivery == "exactly-once"
    publisher = Publisher(cluster.kafka, cluster.names(TOM), 1, transactional=transactional, bulk=bulk, throttled=print)
    publisher.fence()
    publisher.send([*records, (rig.topic("undecoded"), b"value", b"1", 7)])
    with pytest.raises(PublishError, match="undecoded"):
        publisher.commit(publisher.seal([]), checkpoint, {})
    publisher.close()
    assert rig.records(f"{TOM}.checkpoints", committed=False) == []


@pytest.fixture(scope="module")
def guarded_kafka() -> Iterator[str]:
    """A broker that allows all that is not denied."""
    properties = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
    }
    with devkafka.Cluster(properties=properties) as cluster:
        yield cluster.bootstrap_servers


@contextmanager
def denied(rig: Rig, name: str) -> Iterator[None]:
    topic = rig.topic(name)
    rule = ("TOPIC", topic, "LITERAL", "User:*", "*", "ALL", "DENY")
    (answer,) = rig.admin.create_acls([AclBinding(*rule)]).values()
    answer.result(30)
    wait_until(lambda: topic not in rig.admin.list_topics(timeout=30).topics, "the topic to be hidden")
    yield
    (answer,) = rig.admin.delete_acls([AclBindingFilter(*rule)]).values()
    answer.result(30)
    wait_until(lambda: topic in rig.admin.list_topics(timeout=30).topics, "the topic to be shown")


@pytest.mark.slow
def test_a_login_that_loses_its_rights_on_one_topic_loses_no_record(make_rig, guarded_kafka, delivery):
    rig = make_rig(kafka=guarded_kafka)
    bridge = rig.running()
    with denied(rig, "trades"):
        rig.channel.send(300)
        wait_until(lambda: bridge.metric("commit_failures_total") >= 8 or rig.at()["sequence"] == 600, "many tries")
        assert rig.at()["sequence"] < 600
        assert f"no Describe right on topic {rig.topic('trades')}" in command("doctor", "--config", rig.config).stdout
    rig.judge()
    assert rig.topic("trades") in bridge.log
