from typing import Any

def scan_capture(
    data: bytes,
    offset: int,
    time_ns: int,
    frame_header: int,
    big: bool,
    interfaces: object,
    links: dict[int, tuple[int, int | None]],
    routes: dict[int, int],
    discovering: bool,
    unwanted: dict[int, int],
) -> tuple[bytes, int, int, int, int, int, int]: ...
def merge_chunks(
    chunks: list[bytes], offsets: list[int], until_ns: int, enough_bytes: int
) -> tuple[bytes, list[int]]: ...
def split_chunk(chunk: bytes) -> list[tuple[int, bytes]]: ...

class Operation:
    def __init__(self, kind: str, **details: object) -> None: ...

class Route:
    size: int
    time_offset: int
    status_offset: int
    table: int
    second_offset: int
    second_byte: int
    is_clock: bool
    is_definition: bool
    is_refreshable: bool
    deletes: bool
    operations: tuple[Operation, ...]
    second_operations: tuple[Operation, ...]
    statuses: tuple[object, ...]
    key: Operation | None
    matches: tuple[tuple[Operation, bytes], ...]
    older: Route | None
    carried: frozenset[str]
    new_if_zero: Operation | None
    name: str
    topic: str
    second_topic: str
    header: bytes
    test_header: bytes
    second_header: bytes
    second_key_prefix: bytes
    carried_path: bytes

class Encoder:
    def __init__(
        self,
        state: object,
        routes: dict[int, Route],
        *,
        tables: list[tuple[dict[bytes, bytes], dict[bytes, bytes | None], dict[bytes, bytes]]],
        undecoded: tuple[str, bytes],
        test_topic: str,
        epoch: object,
    ) -> None: ...
    def forget_found(self) -> None: ...
    def encode_run(self, run: bytes) -> None: ...

def scan_batch(
    batch: bytes,
    offset: int,
    digests: object,
    session: int,
    given_out: int,
    floor: int,
    top: int,
    *ceiling_marks_times_and_silence: int,
) -> tuple[int, bytes, int, int, int, tuple[tuple[int, int, int, int], ...]]: ...
def gather(
    batch: bytes, offset: int, session: int, first: int, most: int, window_ns: int
) -> tuple[int, int, int, bytes, int, bytes]: ...
def unframe(
    data: bytes, offset: int, tag: bytes, spare: int, time_ns: int, source: int
) -> tuple[int, int, int, bytes, int]: ...
def receive(fd: int, line: int, enough_bytes: int, times: tuple[int, int, int, int]) -> tuple[bytes, int, int]: ...
def merge_lines(a: bytes, b: bytes, until_ns: int) -> tuple[bytes, bytes, bytes]: ...

class Shape:
    def __init__(
        self, kind: str, name: str, nullable: bool, children: list[Shape], scale: int, wide: object
    ) -> None: ...
    def decode(self, value: bytes) -> dict[str, Any]: ...
    def columns(self, values: list[bytes], header: bytes) -> tuple[Any, ...]: ...

def values_of_columns(shape: Shape, columns: tuple[Any, ...], header: bytes) -> list[bytes]: ...
def slice_messages(
    messages: list[Any], ranks: dict[str, int], headers: set[bytes], raw_type: type, slice_type: type
) -> list[Any]: ...

class Digests:
    def remember(self, data: bytes) -> None: ...
    def compare(self, data: bytes) -> int: ...

def to_blocks(batch: bytes, destinations: bytes, offset_ns: int) -> tuple[bytes, int]: ...
def to_batch(blocks: bytes, destinations: bytes, offset_ns: int) -> bytes: ...
