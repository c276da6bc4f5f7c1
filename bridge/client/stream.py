"""The iterator over records and notices: a blocking face and an asynchronous one, on one `Reader`."""

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self

from bridge.client import caller
from bridge.client.background import Background
from bridge.client.reading.bounds import check
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Cursor, cursors_of, token_of
from bridge.client.reading.pace import Pace
from bridge.client.reading.reader import WAIT_S, Follower, Reader
from bridge.client.reading.selection import Channel, Selection
from bridge.client.types import Notice, Offset, Record
from bridge.errors import InputError

_LONGEST_TURN_S = 0.002  # While records are ready, the event loop's other tasks get a turn this often.
_HASTY_CLOSE_S = 0.2


class Stream:
    """Made by `Client.read` and `Snapshot.follow`. Use it in a `with` or `async with` block, or read it to its end.

    It yields a `Record` or a `Notice` at a time. After an error it is closed, but its `token` is still good.

    Under `async for`, whatever can block runs on another thread, and a cancellation loses nothing. Called directly from
    an `async def`, `follow` and a `read` that resumes or starts at "earliest" return at once, and open in the
    background. Until a stream that was not resumed is open, its `token` blocks.
    """

    def __init__(
        self,
        catalog: Catalog,
        selection: Selection,
        resume: str | None = None,
        group: str | None = None,
        follower: Follower | None = None,
    ) -> None:
        if resume is not None and group is not None:
            raise InputError("give a resume token or a group, not both: a group keeps its own place")
        if selection.is_series_file and (resume is not None or group is not None):
            raise InputError("series-file is a table of imported files, and is read whole: it takes no token or group")
        self._prefix = catalog.prefix
        is_in_time_order = selection.interleave or bool(selection.speed)  # A pace has no meaning otherwise.
        self._reader = reader = Reader(catalog, replace(selection, interleave=is_in_time_order), follower)
        self._pace = Pace(selection.speed) if selection.speed else None
        self._background = Background()
        self._turn_time = 0.0
        resumed = None if resume is None else _resumable(selection, cursors_of(catalog.prefix, resume))
        self._cursors_before_call = resumed  # They stay true while the background has the reader.
        open_reader = partial(reader.open, resumed) if group is None else partial(reader.join_group, group)

        def open_or_fail() -> None:
            try:
                open_reader()
            except BaseException as error:
                reader.fail(error)
                raise

        if (
            caller.is_coroutine()
            and _can_open_later(catalog, selection, is_resumed=resume is not None)
            and group is None
        ):
            self._background.start(open_or_fail)
        else:
            open_or_fail()

    def __enter__(self) -> Self:
        self._background.join()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._close(commit=kind is None)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Record | Notice:
        if (item := self.poll(math.inf)) is None:
            self.close()
            raise StopIteration
        return item

    async def __aenter__(self) -> Self:
        try:
            await self._background.finish()
        except asyncio.CancelledError:
            self._background.start(partial(self._reader.close, commit=False))
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """After an error or a cancellation, a close that has to wait for the broker goes on in the background."""
        self._start(partial(self._reader.close, commit=kind is None))
        with suppress(TimeoutError):
            async with asyncio.timeout(None if kind is None else _HASTY_CLOSE_S):
                await self._background.finish()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record | Notice:
        """An item is taken only after the last `await`, so a cancellation never loses one."""
        reader = self._reader
        while True:
            if self._background.call:
                await self._background.finish()
            if not reader.has_item:
                if reader.is_finished:
                    await self.__aexit__(None)
                    raise StopAsyncIteration
                self._start(partial(reader.fill, WAIT_S))
            elif reader.is_group_due:
                self._start(partial(reader.fill, 0))
                await self._background.finish()
            elif (early_s := self._early_s()) > 0 or time.monotonic() > self._turn_time:
                await asyncio.sleep(min(early_s, WAIT_S))
                self._turn_time = time.monotonic() + _LONGEST_TURN_S
            elif (item := reader.take()) is not None:
                return item

    def poll(self, timeout_s: float) -> Record | Notice | None:
        """The next item, or None if there is none in that time or the stream has `finished`."""
        if self._background.call:
            self._background.join()
        reader, deadline = self._reader, None
        while True:
            if reader.is_group_due and reader.has_item:
                reader.fill(0)
            early_s = self._early_s() if self._pace else 0
            if early_s <= 0 and reader.has_item:
                if (item := reader.take()) is not None:
                    return item
                continue
            now = time.monotonic()
            if reader.is_finished or (deadline is not None and now >= deadline):
                return None
            deadline = now + timeout_s if deadline is None else deadline
            wait_s = min(WAIT_S, max(deadline - now, 0))
            if early_s > 0:
                time.sleep(min(early_s, wait_s))
            else:
                reader.fill(wait_s)

    @property
    def finished(self) -> bool:
        """Whether it is closed, or has handed out everything up to its end."""
        call = self._background.call
        return (call is None or call.done()) and self._reader.is_finished

    @property
    def token(self) -> str:
        """Text for `Client.read(resume=...)`, which goes on after the last item handed out."""
        if self._background.call and self._cursors_before_call:
            return token_of(self._prefix, self._cursors_before_call)
        self._background.join()
        return token_of(self._prefix, self._reader.cursors())

    def clock_ns(self) -> int:
        """The replay's time: that of the last record handed out. With a `speed`, it runs on towards the next's."""
        reader = self._reader
        if self._pace is None:
            return reader.time_ns
        next_ns = None if self._background.call else reader.next_time_ns
        return max(reader.time_ns, min(self._pace.time_ns(), next_ns or reader.time_ns))

    def commit(self) -> None:
        """Tell the group that every item handed out is dealt with.

        It is also done every 5 s, at a rebalance and on closing, but not when the `with` block raises.
        """
        self._background.join()
        self._reader.commit()

    def close(self) -> None:
        """Stop reading. A member of a group commits first."""
        self._close(commit=True)

    def _close(self, *, commit: bool) -> None:
        with suppress(Exception):  # The reader keeps its failure, for whoever reads on.
            self._background.join()
        self._reader.close(commit=commit)

    def _start(self, work: "partial[None]") -> None:
        if self._background.call is None:
            self._cursors_before_call = self._reader.cursors() if self._reader.has_cursors else None
        self._background.start(work)

    def _early_s(self) -> float:
        time_ns = self._reader.next_time_ns
        return max(self._pace.early_s(time_ns), 0) if self._pace and time_ns is not None else 0


def _can_open_later(catalog: Catalog, selection: Selection, *, is_resumed: bool) -> bool:
    """Only if the caller can tell no difference. A start that is searched for may raise `RetentionError`, a missing
    topic must be told at once too, and a start of "now" must be fixed before the caller acts."""
    check(selection.start)
    check(selection.end)
    topics = {catalog.topic(feed, name) for feed in selection.topics for name in selection.topics_read(feed)}
    has_topics = not catalog.has_kafka or topics <= catalog.cluster.metadata.topics.keys()
    is_offset = isinstance(selection.start, Offset) or isinstance(selection.end, Offset)
    return has_topics and not is_offset and (is_resumed or selection.start == "earliest")


def _resumable(selection: Selection, cursors: dict[Channel, Cursor]) -> dict[Channel, Cursor]:
    """The cursors of the channels that were asked for or, if none were, of all the token's."""
    channels = [channel for channel in selection.channels() if selection.numbers or channel in cursors]
    if missing := [channel for channel in channels if channel not in cursors]:
        raise InputError(f"the stream that is resumed did not read {missing[0].feed} channel {missing[0].number}")
    if unread := selection.topics.keys() - {feed for feed, _ in cursors}:
        raise InputError(f"the stream that is resumed did not read {min(unread)}")
    for channel in channels:
        selection.require_topics(channel, cursors[channel])
    return {channel: cursors[channel] for channel in channels}
