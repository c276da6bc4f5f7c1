"""MIAX market data into Kafka. The public Python interface is `bridge.client`; all else is internal."""

__version__ = "0.2.0"
