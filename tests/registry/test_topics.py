"""A registry together with real Kafka."""

import json
from unittest.mock import patch

import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from bridge.config import parse_config
from bridge.errors import BridgeError
from bridge.kafka.cluster import Cluster
from bridge.kafka.restore import load_last_values, starting_checkpoint
from bridge.records import own
from bridge.records.checkpoint import CHECKPOINT_SCHEMA
from bridge.records.framing import Codec, confluent_header
from bridge.records.schemas import full_name
from bridge.records.state import ChannelState
from bridge.records.translator import Translator
from bridge.verify.audit import verify
from bridge.wire.batch import entries
from tests.client.stage import TOM, Stage
from tests.client.test_refreshes import answer, begin, finish, story
from tests.support.exchange import config_mapping
from tests.support.publishing import Writer, publish

FEED = "emerald-ais"


def configured(kafka, prefix, registry=None):
    mapping = config_mapping({FEED: [1]}, kafka=kafka, prefix=prefix)
    mapping["topics"]["partitions"] = 1
    return parse_config(
        mapping | {"schema_registry": registry and {"url": registry.url, "properties": {"max.retries": 0}}}
    )


def restored(cluster, headers):
    names = cluster.names(FEED)
    with cluster.log_reader(FEED) as log:
        checkpoint = starting_checkpoint(cluster, log, names, 1)
        state = ChannelState(names, lambda topic, schema: headers[topic, full_name(schema)], checkpoint, 100)
        load_last_values(log, cluster.decoder, state, lambda: None)
    return state


def test_a_refreshs_answers_have_a_subject_for_each_schema(kafka, prefix, registry):
    stage = Stage(kafka, prefix, TOM, partitions=1, registry=registry.url)
    channel, _, token = begin(stage)
    [record] = channel.on("refreshes", records := answer(channel.lose(10), 101).commit())
    finish(channel.write(records))
    assert story(stage.read(channel, resume=token, end="now")) == ["GAP_LOST", "REFRESHED", 101]
    client = SchemaRegistryClient({"url": registry.url})
    assert f"{prefix}.{TOM}.refreshes-miax.tom.Quote" in client.get_subjects()
    assert record[1].startswith(stage.headers["refreshes", "miax.tom.Quote"])
    confluent = AvroDeserializer(client, conf={"subject.name.strategy.type": "TOPIC_RECORD"})
    assert confluent(record[1], SerializationContext(record[0], MessageField.VALUE)) == channel.decode(record)


@pytest.mark.parametrize("registry", ["stand-in"], indirect=True)
def test_a_login_that_may_not_register_the_subjects_of_refreshes_does_without(kafka, prefix, registry, caplog):
    config = configured(kafka, prefix, registry)
    with patch.object(Cluster, "_refreshes_headers", return_value={}):  # As an earlier release leaves the registry.
        released = Cluster.of(config).prepare(FEED)
    registry.read_only = True
    assert Cluster.of(config).prepare(FEED) == released
    assert f"running without {prefix}.{FEED}.refreshes" in caplog.text


def test_turning_it_on_for_existing_topics_and_then_losing_it(kafka, prefix, registry):
    plain = Cluster.of(configured(kafka, prefix))
    writer = Writer(plain, plain.prepare(FEED), FEED, 1).start_session().trade(300)
    publish(kafka, writer.commit())

    config = configured(kafka, prefix, registry)
    cluster = Cluster.of(config)
    headers = cluster.prepare(FEED)
    state = restored(cluster, headers)
    writer.cluster, writer.translator, writer.checkpoint = cluster, Translator(state, entries), state.checkpoint
    records = writer.trade(300).send(writer.market.set_test(True, 10**18)).trade(50).commit()
    publish(kafka, records)
    report = verify(config)
    assert (report.findings, report.channels[0].sessions[0].present) == ([], writer.checkpoint.sequence)

    client = SchemaRegistryClient({"url": registry.url})
    subjects = {subject.removeprefix(f"{prefix}.{FEED}.") for subject in client.get_subjects()}
    assert {"series-value", "series.latest-value", "checkpoints-value", "test-session-miax.ais.Series"} < subjects
    assert "test-session-value" not in subjects
    confluent = AvroDeserializer(client, conf={"subject.name.strategy.type": "TOPIC"})
    assert writer.on("test-session", records)
    for record in records:
        assert record[1][0] == 0
        assert confluent(record[1], SerializationContext(record[0], MessageField.VALUE)) == writer.decode(record)
    assert plain.decoder.decode(records[0][1]) == writer.decode(records[0])
    with pytest.raises(BridgeError, match=r"id 999999: set schema_registry\.url"):
        plain.decoder.decode(confluent_header(999_999) + records[0][1][5:])

    registry.stop()
    assert restored(Cluster.of(config), headers).checkpoint == writer.checkpoint
    assert verify(config) == report
    with pytest.raises(BridgeError, match=r"cannot register .* at the Schema Registry"):
        Cluster.of(config).prepare(FEED)


def test_an_incompatible_subject_stops_the_start_before_any_topic_is_made(kafka, prefix, registry):
    other = own.record("miax.ais.Series", "", [own.field("channel", "string", "")])
    SchemaRegistryClient({"url": registry.url}).register_schema(
        f"{prefix}.{FEED}.series-value", Schema(json.dumps(other))
    )
    cluster = Cluster.of(configured(kafka, prefix, registry))
    with pytest.raises(
        BridgeError, match=rf"miax\.ais\.Series incompatible with subject {prefix}\.{FEED}\.series-value"
    ):
        cluster.prepare(FEED)
    assert not [topic for topic in cluster.admin.list_topics(timeout=30).topics if topic.startswith(prefix)]


def test_an_earlier_releases_records_are_read_while_it_is_down(kafka, prefix, registry):
    config, topic = configured(kafka, prefix, registry), f"{prefix}.table"
    fields = [own.field("size", "long", ""), own.field("note", "string", "", nullable=True)]
    old, new = (own.record("miax.test.Row", "", fields[:count]) for count in (1, 2))
    value = Codec(old).encode(Cluster.of(config).prepare_table(topic, old), {"size": 5})
    assert not value.startswith(Cluster.of(config).prepare_table(topic, new))
    publish(kafka, [(f"{prefix}.schemas", b"not a schema", b"stray", 0)])
    registry.stop()
    cluster = Cluster.of(config)
    assert cluster.decoder.decode(value) == {"size": 5}
    with pytest.raises(BridgeError, match="cannot fetch schema 999"):
        cluster.decoder.decode(b"\0\0\0\x03\xe7")


@pytest.mark.parametrize("registry", ["stand-in"], indirect=True)
def test_a_worker_that_has_learnt_the_headers_asks_nobody(kafka, prefix, registry):
    config = configured(kafka, prefix, registry)
    headers = {("checkpoints", "miax.common.Checkpoint"): b"\0\0\0\0\x07"}
    worker = Cluster.of(config)
    worker.learn(FEED, headers)
    assert worker.decoder.codec(b"\0\0\0\0\x07").schema == CHECKPOINT_SCHEMA
    assert registry.requests == 0
