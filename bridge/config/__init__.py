"""The settings and their validation."""

from bridge.config.cluster import ClusterConfig, KafkaSettings, RegistrySettings, TopicSettings
from bridge.config.load import (
    journal_of,
    load_config,
    load_config_without_logins,
    load_config_without_secrets,
    load_reader_config,
    parse_config,
    parse_reader_config,
)
from bridge.config.model import (
    ChannelSettings,
    Config,
    Delivery,
    FeedSettings,
    HttpSettings,
    Interfaces,
    JournalSettings,
    Login,
    LogSettings,
)
from bridge.config.schema import json_schema
from bridge.config.values import Address

__all__ = [
    "Address",
    "ChannelSettings",
    "ClusterConfig",
    "Config",
    "Delivery",
    "FeedSettings",
    "HttpSettings",
    "Interfaces",
    "JournalSettings",
    "KafkaSettings",
    "LogSettings",
    "Login",
    "RegistrySettings",
    "TopicSettings",
    "journal_of",
    "json_schema",
    "load_config",
    "load_config_without_logins",
    "load_config_without_secrets",
    "load_reader_config",
    "parse_config",
    "parse_reader_config",
]
