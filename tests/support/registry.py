"""A stand-in for a Schema Registry: the few requests that the tests make, with Apache Avro's compatibility rules."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import avro.schema
from avro.compatibility import ReaderWriterCompatibilityChecker, SchemaCompatibilityType


def can_read(reader: str, writer: str) -> bool:
    result = ReaderWriterCompatibilityChecker().get_compatibility(avro.schema.parse(reader), avro.schema.parse(writer))
    return result.compatibility is SchemaCompatibilityType.compatible


class StandInRegistry:
    """Each subject has ids of its own, as in Apicurio. `authorization` is the header that a request must carry."""

    def __init__(self, authorization: str | None = None, tls: ssl.SSLContext | None = None) -> None:
        self.authorization, self.read_only, self.requests = authorization, False, 0
        self.entries: list[tuple[str, str]] = []  # Subject and schema; the id is the index plus 1.
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def __enter__(self) -> "StandInRegistry":
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def answer(self, path: list[str], schema: str | None) -> tuple[int, object]:
        match path:
            case ["subjects"]:
                return 200, sorted({subject for subject, _ in self.entries})
            case ["schemas", "ids", number] if 0 < int(number) <= len(self.entries):
                return 200, {"schema": self.entries[int(number) - 1][1]}
            case ["subjects", _, "versions"] if self.read_only:
                return 403, {"error_code": 40301, "message": "User is denied operation Write on this subject"}
            case ["subjects", subject, *_] if (subject, schema) in self.entries:
                return 200, {"id": self.entries.index((subject, schema)) + 1, "schema": schema}
            case ["subjects", subject, "versions"]:
                if not all(can_read(schema, earlier) for name, earlier in self.entries if name == subject):
                    return 409, {"error_code": 409, "message": "Schema being registered is incompatible"}
                self.entries.append((subject, schema))
                return 200, {"id": len(self.entries)}
        return 404, {"error_code": 40403, "message": "Schema not found"}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        registry = self.server.registry
        registry.requests += 1
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        if self.headers.get("Authorization") != registry.authorization:
            status, answer = 401, {"error_code": 401, "message": "Unauthorized"}
        else:
            path = [unquote(part) for part in urlsplit(self.path).path.split("/")[1:]]
            status, answer = registry.answer(path, body.get("schema"))
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_POST = do_GET

    def log_message(self, *arguments: object) -> None:
        pass
