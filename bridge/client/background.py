"""A stream's blocking calls, made on another thread so that an event loop goes on."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress

from bridge.threads import on_a_thread


class Background:
    """It makes one call at a time. A task that is cancelled leaves its call running, for the next to wait for."""

    def __init__(self) -> None:
        self.call: Future[None] | None = None

    def start(self, work: Callable[[], None]) -> None:
        """An earlier call ends first, and its failure is forgotten."""
        earlier = self.call

        def run() -> None:
            wait([earlier] if earlier else [])
            work()

        self.call = on_a_thread(run)

    def join(self) -> None:
        """Block until the call has ended, and raise what it raised."""
        if call := self.call:
            wait([call])
            self.call = None
            call.result()

    async def finish(self) -> None:
        """The same for a task."""
        if self.call and not self.call.done():
            loop, ended = asyncio.get_running_loop(), asyncio.Event()

            def tell(_: object) -> None:
                with suppress(RuntimeError):  # The loop has been closed meanwhile.
                    loop.call_soon_threadsafe(ended.set)

            self.call.add_done_callback(tell)
            await ended.wait()
        self.join()
