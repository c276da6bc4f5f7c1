"""The settings and their validation."""

from bridge.config.load import load_config, parse_config
from bridge.config.model import (
    ChannelSettings,
    Config,
    Delivery,
    FeedSettings,
    HttpSettings,
    Interfaces,
    KafkaSettings,
    Login,
    LogSettings,
    RegistrySettings,
    TopicSettings,
)
from bridge.config.schema import json_schema
from bridge.config.values import Address

__all__ = [
    "Address",
    "ChannelSettings",
    "Config",
    "Delivery",
    "FeedSettings",
    "HttpSettings",
    "Interfaces",
    "KafkaSettings",
    "LogSettings",
    "Login",
    "RegistrySettings",
    "TopicSettings",
    "json_schema",
    "load_config",
    "parse_config",
]
