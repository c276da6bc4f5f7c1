"""A throwaway Apache Kafka on loopback, for the demo, the tests and trying things out."""

from bridge.devkafka.choice import download, start_kafka
from bridge.devkafka.cluster import Cluster
from bridge.devkafka.jars import KAFKA_VERSION, KafkaUnavailable
from bridge.devkafka.node import Node

__all__ = ["KAFKA_VERSION", "Cluster", "KafkaUnavailable", "Node", "download", "start_kafka"]
