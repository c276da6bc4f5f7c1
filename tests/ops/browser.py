"""Headless Chromium, driven through its DevTools pipe."""

import base64
import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tests.ops.samples import background, eventually
from tests.support.tools import require_tool

_OPTIONS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync "
    "--disable-component-update --no-proxy-server --hide-scrollbars --remote-debugging-pipe"
)


class Browser:
    def __init__(self, pipe: socket.socket) -> None:
        self.events: list[dict[str, Any]] = []
        self._pipe, self._unread, self._calls, self._session = pipe, b"", 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Log", "Network", "Runtime"):
            self.call(f"{domain}.enable")

    def call(self, method: str, **params: Any) -> dict[str, Any]:
        self._calls += 1
        request = {"id": self._calls, "method": method, "params": params, **self._session}
        self._pipe.sendall(json.dumps(request).encode() + b"\0")
        while (message := self._next()).get("id") != self._calls:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def _next(self) -> dict[str, Any]:
        while b"\0" not in self._unread:
            more = self._pipe.recv(1 << 20)
            assert more, "Chromium has exited"
            self._unread += more
        text, _, self._unread = self._unread.partition(b"\0")
        return json.loads(text)

    def open(self, address: object, width: int = 1400, height: int = 800) -> None:
        self.call("Page.navigate", url="about:blank")
        self.events.clear()
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)
        self.call("Page.navigate", url=f"http://{address}/")
        eventually(lambda: self.text(".channel"), "the page to draw")

    def evaluate(self, expression: str) -> Any:
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def text(self, selector: str) -> str:
        """What the first match shows, on one line; empty if there is none."""
        return " ".join((self.evaluate(f"document.querySelector({json.dumps(selector)})?.innerText") or "").split())

    def screenshot(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextmanager
def chromium(directory: Path) -> Iterator[Browser]:
    command = [require_tool("chromium"), *_OPTIONS.split(), f"--user-data-dir={directory / 'profile'}"]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    ours, theirs = socket.socketpair()
    ours.settimeout(90)
    # It reads descriptor 3 and writes 4, and exits when they close.
    with (
        ours,
        background(["sh", "-c", 'exec "$@" 3<&0 4<&0', "sh", *command], directory / "chromium.log", stdin=theirs),
    ):
        theirs.close()
        yield Browser(ours)
