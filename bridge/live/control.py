"""The socket on which an operator's commands reach a running instance.

It is a Unix socket in Linux's abstract namespace, so it is not on the network and needs no writable folder. Such a
socket has no file rights, so each end checks that the other is its own user, or root.
"""

import logging
import os
import socket
import struct
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import orjson

from bridge.config import Address
from bridge.errors import BridgeError

log = logging.getLogger(__name__)

Message = dict[str, Any]

_TIMEOUT_S = 5
_MOST_BYTES = 1 << 16


def _name_of(listen: Address) -> str:
    """Two instances in one network namespace differ in `http.listen`."""
    return f"\0miax-bridge/{zlib.crc32(listen.host.encode()):08x}/{listen.port}"


def _peer_user(connection: socket.socket) -> int:
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("3i"))
    return int(struct.unpack("iII", credentials)[1])


def ask(listen: Address, request: Message) -> Message:
    """Raises `BridgeError` if the instance is not there, or refuses."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        connection.settimeout(_TIMEOUT_S)
        try:
            connection.connect(_name_of(listen))
            if os.geteuid() not in (0, _peer_user(connection)):
                raise BridgeError("the bridge runs as another user: run this command as that user, or as root")
            connection.send(orjson.dumps(request))
            answer: Message = orjson.loads(connection.recv(_MOST_BYTES))
        except ConnectionRefusedError:
            raise BridgeError(
                f"no bridge with http.listen {listen} runs here: run this command on its machine, or in its pod"
            ) from None
        except (OSError, ValueError) as error:
            raise BridgeError(f"the bridge does not answer: {error}") from None
    if "error" in answer:
        raise BridgeError(answer["error"])
    return answer


class ControlServer:
    """It serves from entry to exit, one request at a time. `answer` must not block, and may raise `BridgeError`."""

    def __init__(self, listen: Address, answer: Callable[[Message], Message]) -> None:
        self._listen, self._answer = listen, answer
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)

    def __enter__(self) -> Self:
        try:
            self._socket.bind(_name_of(self._listen))
            self._socket.listen()
        except OSError as error:
            log.warning("`hand-over` and `refresh` cannot reach this instance: %s", error.strerror)
        else:
            threading.Thread(target=self._serve, name="control", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._socket, suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _serve(self) -> None:
        with suppress(OSError):
            while True:
                connection, _ = self._socket.accept()
                with connection, suppress(OSError):
                    connection.settimeout(1)
                    if _peer_user(connection) in (0, os.geteuid()):
                        connection.send(orjson.dumps(self._reply(connection.recv(_MOST_BYTES))))

    def _reply(self, request: bytes) -> Message:
        try:
            return self._answer(orjson.loads(request))
        except BridgeError as error:
            return {"error": str(error)}
        except (ValueError, LookupError, TypeError):
            return {"error": "the bridge does not know this request: use the command of its own release"}
