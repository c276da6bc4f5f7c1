"""Single values as people write them: addresses, names, numbers and logins."""

import ipaddress
import re
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import urlsplit

from bridge.config.problem import Problem, kind_of, shown, suggestion
from bridge.feeds import FEEDS

_HOST_NAME = re.compile(r"(?![\d.]*$)(?=.{1,253}$)[\w-]{1,63}(\.[\w-]{1,63})*\.?", re.ASCII)
_BROKER = re.compile(r"(\w+://)?(\[[\w:.%]+\]|[\w.-]+):(?P<port>\d{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def _is_ipv4(host: str) -> bool:
    try:
        ipaddress.IPv4Address(host)
    except ValueError:
        return False
    return True


def host_and_port(value: object, least_port: int = 1) -> Address:
    text = str(value) if isinstance(value, Address) else value
    if not isinstance(text, str):
        raise Problem(f"expected host:port, got {shown(value)}")
    host, colon, port = (part.strip() for part in text.rpartition(":"))
    if not colon and port.isdecimal():
        raise Problem(f"{shown(text)} has no host; write host:port")
    if not colon or not port:
        raise Problem(f"{shown(text)} has no port; write host:port")
    if not re.fullmatch(r"[0-9]{1,5}", port) or not least_port <= int(port) <= 65535:
        raise Problem(f"{shown(text)} needs a port from {least_port} to 65535")
    if not _is_ipv4(host) and not _HOST_NAME.fullmatch(host):
        raise Problem(f"{shown(text)} does not start with an IPv4 address or a host name")
    return Address(host, int(port))


def line_address(value: object) -> Address:
    """Usually a multicast group. A capture of a tunnelled or replayed feed may have a unicast destination."""
    address = host_and_port(value)
    if not _is_ipv4(address.host):
        raise Problem(f"{shown(value)} must be an IPv4 address and a port, such as 239.255.1.1:51001")
    return address


def listen_address(value: object) -> Address:
    """`:9464` is every interface, and port 0 is any free port."""
    if isinstance(value, str) and value.startswith(":") and value.count(":") == 1:
        value = f"0.0.0.0{value}"
    return host_and_port(value, least_port=0)


def brokers(value: object) -> str:
    items = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, str) for item in items):
        raise Problem(f"expected host:port, separated by commas, got {shown(value)}")
    found = " ".join(map(str, items)).replace(",", " ").split()
    if not found:
        raise Problem("is empty; name at least one broker, as host:port")
    for broker in found:
        if "@" in broker:
            raise Problem("must not hold a login; that goes in kafka.properties")
        match = _BROKER.fullmatch(broker)
        if not match or not 1 <= int(match["port"]) <= 65535:
            raise Problem(f"{shown(broker)} needs a host and a port; write host:port")
    return ",".join(found)


def interface(value: str) -> str:
    value = value.strip()
    if not _is_ipv4(value) and not re.fullmatch(r"(?![\d.]*$)[^\s/,\0]{1,15}", value):
        raise Problem(f"{shown(value)} is neither an interface's name, such as eth1, nor its IPv4 address")
    return value


def folder(value: str) -> str:
    if not value.strip() or "\0" in value:
        raise Problem(f"{shown(value)} is not a folder's path")
    return value


def prefix(value: str) -> str:
    # Kafka allows 249 characters, which leaves room for the feed's and the topic's names.
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,150}", value):
        raise Problem(f"{shown(value)} cannot start a topic's name; use 1 to 150 letters, digits, '.', '_' or '-'")
    return value


def registry_url(value: str) -> str:
    """One URL, or several separated by commas. Errors leave it out, since it may hold a password."""
    urls = [url.strip() for url in value.split(",")]
    try:
        good = all(url.scheme in ("http", "https") and url.hostname and url.port != 0 for url in map(urlsplit, urls))
    except ValueError:
        good = False
    if not good:
        raise Problem("expected a URL such as https://registry:8081")
    return ",".join(urls)


def login_field(size: int) -> Callable[[object], str]:
    def check(value: object) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int):
            raise Problem(f"expected text, got {kind_of(value)}")
        text = str(value).strip()
        if not (text.isascii() and text.isprintable()):
            raise Problem("must be printable ASCII")
        if not 1 <= len(text) <= size:
            raise Problem(f"has {len(text)} characters; MIAX takes 1 to {size}")
        return text

    return check


def whole_number(value: object) -> int:
    """Text is decimal even with leading zeros. Helm may write a large number as 6.048e+08."""
    if isinstance(value, str):
        if re.fullmatch(r"\s*[-+]?[0-9](_?[0-9]){0,30}\s*", value):
            return int(value)
        if re.fullmatch(r"[0-9](\.[0-9]+)?[eE]\+?[0-9]{1,2}", value) and float(value).is_integer():
            return int(float(value))
    elif not isinstance(value, bool) and (isinstance(value, int) or (isinstance(value, float) and value.is_integer())):
        return int(value)
    raise Problem(f"expected a whole number, got {shown(value)}")


def keyword(value: object) -> object:
    """`Gap_Fill` is `gap-fill`."""
    return re.sub(r"[\s_]+", "-", value.strip().lower()) if isinstance(value, str) else value


def feed_name(value: str) -> str:
    name = str(keyword(value))
    if name not in FEEDS:
        raise Problem(f"{shown(value)} is not a feed; {suggestion(name, FEEDS)}")
    return name
