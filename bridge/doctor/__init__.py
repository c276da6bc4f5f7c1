"""A configuration checked against the world. It writes no record and fences nobody, so it may run beside a bridge."""

from collections.abc import Iterator

from bridge.config import Config
from bridge.doctor import host, journal, kafka, lines, registry, servers, wiring
from bridge.doctor.finding import Finding


def examine(config: Config, listen_s: float) -> Iterator[Finding]:
    yield from host.interfaces(config)
    receptions = lines.listen(config, listen_s)
    yield from lines.joins(receptions)
    yield from lines.traffic(receptions, listen_s)
    yield from host.buffers(config, receptions)
    yield from host.reverse_path(receptions)
    yield from host.memberships()
    yield from journal.check(config)
    yield from host.clock(receptions)
    samples = [line.sample for line in receptions]
    yield from servers.logins(config, samples)
    yield from wiring.check(samples)
    yield from kafka.check(config)
    yield registry.check(config)
