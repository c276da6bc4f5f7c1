"""The settings. Each description is the reference text in the docs and in the chart's values schema."""

from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

Delivery = Literal["exactly-once", "at-least-once"]


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class KafkaSettings(Section):
    bootstrap_servers: str = Field(description="Brokers, as `host:port`, separated by commas.")
    properties: dict[str, str] = Field({}, repr=False, description="Any librdkafka setting, for every client.")
    commit_interval_ms: int = Field(100, ge=1, le=1000, description="How often a busy channel commits.")
    transaction_timeout_ms: int = Field(
        10_000, ge=2000, description="How long a transaction may stay open. A slower commit restarts its channel."
    )
    max_transaction_records: int = Field(100_000, ge=1, description="Commit early after about this many records.")
    session_timeout_ms: int = Field(7000, ge=1000, description="How long a dead worker keeps its channels.")
    connect_timeout_ms: int = Field(10_000, ge=100, description="How long a command waits for a broker.")
    missing_checkpoint: Literal["stop", "republish"] = Field(
        "stop", description="What a channel does if it has records but no checkpoint: wait, or publish afresh."
    )


class RegistrySettings(Section):
    url: str = Field(description="The Schema Registry. With it, values use Confluent's framing.")
    properties: dict[str, str] = Field(
        {}, repr=False, description="Settings of confluent-kafka's registry client: authentication and TLS."
    )


class TopicSettings(Section):
    prefix: str = Field("miax", description="The start of every topic, group and transactional id.")
    partitions: int | None = Field(None, ge=1, description="Partitions a topic. By default, the feed's channel count.")
    replication: int | None = Field(None, ge=1, description="Replicas. By default 3, or the brokers there are.")
    retention_ms: int = Field(7 * 86_400_000, ge=-1, description="How long event topics keep records; -1 for ever.")
    create: bool = Field(True, description="Create missing topics. If false, they are only checked.")


class HttpSettings(Section):
    listen: Address = Field(Address("127.0.0.1", 9464), description="Where the probes, metrics and page are served.")


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = Field("info", description="The least level logged.")
    format: Literal["auto", "json", "text"] = Field("auto", description="`auto` is text on a terminal, else JSON.")


class Login(Section):
    username: str = Field(repr=False, description="From MIAX; up to 5 characters.")
    computer_id: str = Field(repr=False, description="From MIAX; up to 8 characters.")
    application_protocol: str = Field(description="From MIAX; up to 8 characters.")


class Interfaces(Section):
    a: str = Field(description="Line A's interface: a name or an address.")
    b: str = Field(description="Line B's interface: a name or an address.")


class ChannelSettings(Section):
    channel: int = Field(ge=1, description="The channel's number, from 1.")
    a: Address | None = Field(None, description="Line A's group and port.")
    b: Address | None = Field(None, description="Line B's group and port.")
    retransmission: tuple[Address, ...] = Field((), max_length=2, description="The primary server, then the backup.")


class FeedSettings(Section):
    interface: Interfaces = Field(
        Interfaces(a="127.0.0.1", b="127.0.0.1"), description="Where to join: a name, an address, or `{a: , b: }`."
    )
    late_join: Literal["gap-fill", "refresh"] = Field(
        "gap-fill", description="On joining mid-session: fetch it from sequence 1, or only the last values."
    )
    delivery: Delivery | None = Field(None, description="This feed's own `delivery`.")
    login: Login | None = Field(None, description="The retransmission login.")
    gap_wait_ms: int = Field(50, ge=0, le=60_000, description="How long a hole waits for the other line.")
    recovery_timeout_ms: int = Field(30_000, ge=100, description="A hole is lost after this long without progress.")
    stall_timeout_ms: int = Field(8000, ge=100, description="A server that sends no data for this long is dropped.")
    buffer_bytes: int = Field(32 << 20, ge=1 << 16, description="Messages that a channel holds in memory, in bytes.")
    receive_buffer_bytes: int = Field(16 << 20, ge=1 << 12, description="The kernel buffer asked for each line.")
    auction_ms: int = Field(100, ge=1, le=60_000, description="A PRIME auction's length, for `end_time_ns`.")
    channels: tuple[ChannelSettings, ...] = Field(description="The channels to carry.")


class Config(Section):
    kafka: KafkaSettings | None = Field(None, description="Needed by the commands that use Kafka.")
    schema_registry: RegistrySettings | None = Field(None, description="Optional.")
    topics: TopicSettings = Field(TopicSettings(), description="The topics' names and shape.")
    delivery: Delivery = Field("exactly-once", description="`at-least-once` uses no transactions, so has no fencing.")
    http: HttpSettings = Field(HttpSettings(), description="The service's HTTP server.")
    log: LogSettings = Field(LogSettings(), description="The service's log, on standard error.")
    feeds: dict[str, FeedSettings] = Field(description="The feeds to carry, by name.")

    def delivery_of(self, feed: str) -> Delivery:
        return self.feeds[feed].delivery or self.delivery
