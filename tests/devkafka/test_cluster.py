"""What the fault and security tests ask of a cluster."""

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from bridge.devkafka import Cluster
from bridge.errors import BridgeError


def commit(client, value):
    producer = Producer(client | {"transactional.id": "writer"})
    producer.init_transactions(90)
    producer.begin_transaction()
    producer.produce("topic", value, partition=0)
    producer.commit_transaction(90)


def read(client, count):
    consumer = Consumer(client | {"group.id": "reader", "enable.auto.commit": False})
    consumer.assign([TopicPartition("topic", 0, 0)])
    values = [message.value() for message in consumer.consume(count, timeout=90)]
    consumer.close()
    return values


@pytest.mark.slow
def test_a_killed_node_restarts_on_its_data_behind_a_login():
    properties = {
        "sasl.enabled.mechanisms": "SCRAM-SHA-512",
        "listener.name.secure.scram-sha-512.sasl.jaas.config": "org.apache.kafka.common.security.scram."
        "ScramLoginModule\n required;",
    }
    user = ["--add-scram", "SCRAM-SHA-512=[name=me,password=secret]"]
    with Cluster(listeners={"SECURE": "SASL_PLAINTEXT"}, properties=properties, format_arguments=user) as cluster:
        client = {
            "bootstrap.servers": cluster.servers_of("SECURE"),
            "security.protocol": "SASL_PLAINTEXT",
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.username": "me",
            "sasl.password": "secret",
        }
        commit(client, b"before")
        cluster.nodes[0].kill()
        with pytest.raises(BridgeError, match="killed by signal 9"):
            cluster.check()
        cluster.nodes[0].start()
        assert read(client, 1) == [b"before"]


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_three_nodes_commit_with_one_down():
    with Cluster(3, properties={"default.replication.factor": "3"}) as cluster:
        client = {"bootstrap.servers": cluster.bootstrap_servers}
        commit(client, b"three")
        cluster.nodes[1].kill()
        commit(client, b"two")
        cluster.nodes[1].start()
        assert read(client, 2) == [b"three", b"two"]


def test_a_broker_that_refuses_its_settings_is_quoted():
    with pytest.raises(BridgeError, match=r"num\.io\.threads"), Cluster(properties={"num.io.threads": "many"}):
        pass
