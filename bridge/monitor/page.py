"""The status page and its data: this instance's channels from its workers, and the others' from Kafka."""

import base64
import hashlib
import re
import time
from collections.abc import Callable
from dataclasses import replace
from importlib.resources import files

import orjson

from bridge import __version__, native
from bridge.config import Config
from bridge.monitor import overview
from bridge.monitor.kafka_overview import KafkaWatcher
from bridge.monitor.logs import Redactor, secrets_of
from bridge.monitor.status import ServiceStatus


class StatusPage:
    def __init__(self, config: Config, status: Callable[[], ServiceStatus]) -> None:
        self.html = files("bridge.monitor").joinpath("page.html").read_bytes()
        # The browser may run the page's own script and style, and nothing that a feed's text could smuggle in.
        self.policy = (
            f"default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
            f"script-src {self._hash(b'script')}; style-src {self._hash(b'style')}"
        )
        self._prefix, self._channels = config.topics.prefix, overview.configured(config)
        self._status = status
        self._kafka = KafkaWatcher(config)
        self._rates = overview.Rates()
        self._redact = Redactor(secrets_of(config))

    def data(self) -> bytes:
        """Not for two threads at once."""
        status = self._status()
        holders, stored = overview.owned(status), self._kafka.views()
        views = []
        for key, settings in self._channels.items():
            view = stored.get(key) or overview.blank_view(key, settings)
            if key in holders:
                events = view.events  # Kafka also has those from before this owner.
                view = overview.view_of_status(*holders[key], self._rates)
                known = {(event["time_ns"], event["kind"]) for event in events}
                view.events = events + [one for one in view.events if (one["time_ns"], one["kind"]) not in known]
            events = [event | {"detail": self._redact(event["detail"])} for event in view.events]
            views.append(replace(view, error=self._redact(view.error), events=events))
        about = {
            "version": __version__,
            "path": native.PATH,
            "prefix": self._prefix,
            "time_ns": time.time_ns(),
            "ready": status.ready,
            "workers": len(status.workers),
            "workers_wanted": status.workers_wanted,
            "kafka_error": self._redact(self._kafka.error),
        }
        return orjson.dumps(about | overview.as_data(views))

    def close(self) -> None:
        self._kafka.close()

    def _hash(self, tag: bytes) -> str:
        (text,) = re.findall(b"<%b>(.*?)</%b>" % (tag, tag), self.html, re.DOTALL)
        return f"'sha256-{base64.b64encode(hashlib.sha256(text).digest()).decode()}'"
