"""Apache's Java client and Avro read the same values as the bridge's own decoder."""

import json
import subprocess
from collections import defaultdict
from pathlib import Path

from confluent_kafka import Producer

from bridge.config import parse_config
from bridge.kafka.cluster import Cluster
from bridge.records.text import json_line
from tests.support.exchange import config_mapping
from tests.support.publishing import Writer
from tests.support.registry import StandInRegistry
from tests.support.tools import require_tool

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "java"


def by_topic(lines):
    grouped = defaultdict(list)
    for line in map(json.loads, lines):
        grouped[line["topic"]].append(line)
    return grouped


def test_it_reads_committed_records_in_both_framings(kafka, prefix):
    java, jars = require_tool("java"), EXAMPLE / "target" / "dependency"
    require_tool("mvn")
    assert jars.is_dir(), "the example's libraries are missing: `make setup` fetches them"
    records, expected = [], []
    with StandInRegistry() as registry:
        for feed, settings in (("options-ais", None), ("pearl-equities-tom", {"url": registry.url})):
            mapping = config_mapping({feed: [1]}, kafka=kafka, prefix=prefix) | {"schema_registry": settings}
            mapping["topics"]["partitions"] = 1
            cluster = Cluster.of(parse_config(mapping))
            writer = Writer(cluster, cluster.prepare(feed), feed, 1).start_session().trade(1500).send([b"?\xff"])
            made = writer.lose(3).trade(20).commit() + writer.start_session().clear().commit()
            expected += [json_line(one[0], one[2].decode(), one[1] and writer.decode(one)) for one in made]
            records += made

    producer = Producer({"bootstrap.servers": kafka, "transactional.id": prefix, "compression.type": "lz4"})
    producer.init_transactions(60)
    producer.list_topics(timeout=60)
    for batch, finish in ((records[:50], producer.abort_transaction), (records, producer.commit_transaction)):
        producer.begin_transaction()
        for record in batch:
            producer.produce(*record)
        assert producer.flush(60) == 0
        finish(60)

    topics = sorted({record[0].removeprefix(f"{prefix}.") for record in records})
    call = [java, "-XX:TieredStopAtLevel=1", "-cp", jars / "*", EXAMPLE / "ReadTopic.java", kafka, prefix, *topics]
    printed = subprocess.run(call, stdout=subprocess.PIPE, check=True, timeout=150).stdout
    assert by_topic(printed.splitlines()) == by_topic(expected)
    assert b'"price":"-' in printed
    assert b'"value":null' in printed
