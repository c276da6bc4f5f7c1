"""The service's log: one line an event on standard error, limited in rate, with secrets blanked."""

import logging
import re
import sys
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.parse import unquote, urlsplit

import orjson

from bridge.config import Config, LogSettings
from bridge.monitor.stderr import backlog

BURST = 10  # Lines of one kind in one window.
WINDOW_S = 60.0
MAX_KINDS = 4096
MAX_MESSAGE_CHARACTERS = 8000

_BLANK = "[hidden]"
_SECRET_SETTING = re.compile(r"password|secret|token$|passphrase|key\.pem|user\.info|jaas|oauthbearer\.config")
_SECRET_TEXT = re.compile(
    r"""(?P<lead>(?:password|secret|passphrase|user\.info)["']?(?:=|["']: ?))(?:"[^"]*"|'[^']*'|\S+)"""
    r"|(?P<scheme>://)[^/\s]+(?=@)",
    re.IGNORECASE,
)
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def configure_logging(settings: LogSettings, secrets: Iterable[str] = ()) -> None:
    """Call it in each process, with `secrets_of(config)`. It replaces the root logger's handlers.

    From then on nothing that is written to `sys.stderr` blocks. A process that leaves by `os._exit` must first call
    `logging.shutdown`, or its last lines may be lost.
    """
    as_json = settings.format == "json" or (settings.format == "auto" and not sys.stderr.isatty())
    handler = LimitedHandler()
    handler.setFormatter(_Formatter(as_json, Redactor(secrets)))
    backlog.install(lambda count: handler.format(_record_of_drops(count)))
    logging.basicConfig(level=settings.level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)


def _record_of_drops(count: int) -> logging.LogRecord:
    message = f"dropped {count} log lines, because standard error did not take them"
    return logging.makeLogRecord({"name": __name__, "levelname": "WARNING", "msg": message, "dropped": count})


def secrets_of(config: Config) -> list[str]:
    properties = [*(config.kafka.properties.items() if config.kafka else ())]
    found = []
    if registry := config.schema_registry:
        properties += registry.properties.items()
        passwords = [urlsplit(url).password or "" for url in registry.url.split(",")]
        found += [*passwords, *map(unquote, passwords)]
    for name, value in properties:
        if _SECRET_SETTING.search(name):
            found += [value, value.partition(":")[2] if name.endswith("user.info") else ""]
    for feed in config.feeds.values():
        found += [feed.login.username, feed.login.computer_id] if feed.login else []
    return [secret for secret in found if secret]


class Redactor:
    """Blanks the given secrets, and anything shaped like a password setting or a URL's login."""

    def __init__(self, secrets: Iterable[str]) -> None:
        # A short secret is blanked only as a whole word. Otherwise the login `A` would blank every A in the log.
        patterns = [
            re.escape(secret) if len(secret) >= 8 else rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])"
            for secret in sorted(set(secrets), key=len, reverse=True)
        ]
        self._known = re.compile("|".join(patterns)) if patterns else None

    def __call__(self, text: str) -> str:
        text = self._known.sub(_BLANK, text) if self._known else text
        return _SECRET_TEXT.sub(lambda match: (match["lead"] or match["scheme"]) + _BLANK, text)


def printable(text: str) -> str:
    """Escapes control characters, so that text from a feed or a server cannot move the cursor or forge a line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, redact: Redactor) -> None:
        super().__init__()
        self._as_json, self._redact = as_json, redact

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        message = self._clean(record.getMessage())
        trace = self._redact(self.formatException(record.exc_info)) if record.exc_info else ""
        extra = {
            name: value if isinstance(value, int | float | None) else self._clean(str(value))
            for name, value in vars(record).items()
            if name not in _STANDARD_FIELDS
        }
        if self._as_json:
            line = {"time": when, "level": record.levelname.lower(), "logger": record.name, "message": message}
            return orjson.dumps(line | extra | ({"exception": trace} if trace else {})).decode()
        fields = "".join(f" {name}={value}" for name, value in extra.items())
        return printable(f"{when} {record.levelname:<7} {message}{fields}") + (f"\n{trace}" if trace else "")

    def _clean(self, text: str) -> str:
        return self._redact(text)[:MAX_MESSAGE_CHARACTERS].encode(errors="replace").decode()


@dataclass
class _Window:
    start_s: float
    count: int = 0
    newest_suppressed: logging.LogRecord | None = None


class LimitedHandler(logging.Handler):
    """Writes `BURST` lines of a kind in a window. When it ends, the newest suppressed line follows, with a count."""

    def __init__(self, window_s: float = WINDOW_S) -> None:
        super().__init__()
        self._window_s = window_s
        self._windows: dict[object, _Window] = {}
        self._closing = threading.Event()
        threading.Thread(target=self._sweep_until_closed, name="log windows", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        kind, now_s = _kind(record), time.monotonic()
        if kind not in self._windows and len(self._windows) >= MAX_KINDS:
            kind = None  # All further kinds share one allowance, until a sweep makes room.
        if kind in self._windows and now_s - self._windows[kind].start_s >= self._window_s:
            self._end(kind)
        window = self._windows.setdefault(kind, _Window(now_s))
        window.count += 1
        if window.count <= BURST:
            self._write(record)
        else:
            window.newest_suppressed = record

    def close(self) -> None:
        """The logging module calls this at exit."""
        self._closing.set()
        self._sweep(least_age_s=0)
        backlog.drain()
        super().close()

    def _sweep_until_closed(self) -> None:
        """A window's count must come out even if nothing more of its kind is logged."""
        while not self._closing.wait(self._window_s / 4):
            self._sweep(least_age_s=self._window_s)

    def _sweep(self, least_age_s: float) -> None:
        assert self.lock
        with self.lock:
            for kind, window in list(self._windows.items()):
                if time.monotonic() - window.start_s >= least_age_s:
                    self._end(kind)

    def _end(self, kind: object) -> None:
        window = self._windows.pop(kind)
        if window.newest_suppressed:
            self._write(logging.makeLogRecord(vars(window.newest_suppressed) | {"suppressed": window.count - BURST}))

    def _write(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")  # One write, so that workers' lines do not mix.
        except (OSError, ValueError, TypeError) as error:  # Python's own report would print any secret argument.
            if logging.raiseExceptions and not isinstance(error, OSError) and not sys.stderr.closed:
                sys.stderr.write(f"cannot format the log message at {record.pathname}:{record.lineno}\n")


def _kind(record: logging.LogRecord) -> object:
    # librdkafka has one template for everything; its first argument names the facility, such as FAIL.
    facility = record.args[0] if record.name == "librdkafka" and isinstance(record.args, tuple) and record.args else ""
    return record.name, str(record.msg), facility, getattr(record, "feed", None), getattr(record, "channel", None)
