"""An HTTP service of quotes and the day's volume, which survives its own restart. It needs fastapi and uvicorn.

python examples/quote_service.py --config bridge.yaml --state volumes.json --port 8000
curl localhost:8000/quotes/AAPL

Quotes are last values, so each start takes them from a new snapshot. A volume is a running sum, so it is saved with
the token of the stream that it was added up from. After any crash, each trade has then been counted exactly once.
"""

import argparse
import asyncio
import json
import os
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI, HTTPException

from bridge.client import Client, Notice, Record, Snapshot, Stream

FEED = "pearl-equities-tom"
SAVE_EVERY_S = 1.0


class Volumes:
    """The size of each trade that stands, by symbol and trade id. A correction replaces it, and a cancel removes it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        saved = json.loads(path.read_text()) if path.exists() else {"token": None, "day": "", "sizes": {}}
        self.token, self._day, self._sizes = saved["token"], saved["day"], saved["sizes"]

    def of(self, symbol: str) -> int:
        return sum(self._sizes.get(symbol, {}).values())

    def add(self, record: Record) -> None:
        trade, day = record.value, str(record.value["trading_date"])
        if day > self._day:
            self._day, self._sizes = day, {}
        sizes, trade_id = self._sizes.setdefault(trade["symbol"] or "", {}), str(trade["trade_id"])
        if record.topic == "trade-cancels":
            sizes.pop(trade_id, None)
        elif day == self._day and (trade["correction_number"] == 0 or trade_id in sizes):
            sizes[trade_id] = trade["size"]

    async def save(self, token: str) -> None:
        """The sums and the token go into one file, which is replaced whole. A database would use a transaction."""
        text, draft = json.dumps({"token": token, "day": self._day, "sizes": self._sizes}), Path(f"{self._path}.new")
        await asyncio.to_thread(draft.write_text, text)
        draft.replace(self._path)


async def follow_quotes(snapshot: Snapshot) -> None:
    async with snapshot.follow() as stream:
        async for item in stream:  # Each is applied to the snapshot, between the turns of the request handlers.
            if isinstance(item, Notice):
                print(item, file=sys.stderr)


async def follow_trades(stream: Stream, volumes: Volumes) -> None:
    async for item in stream:
        if isinstance(item, Record):
            volumes.add(item)


async def keep_saving(stream: Stream, volumes: Volumes) -> None:
    while True:
        await asyncio.sleep(SAVE_EVERY_S)
        await volumes.save(stream.token)


async def follow(client: Client, snapshot: Snapshot, volumes: Volumes) -> None:
    async with (
        client.read(f"{FEED}.trades", f"{FEED}.trade-cancels", resume=volumes.token) as trades,
        asyncio.TaskGroup() as tasks,
    ):
        for work in follow_quotes(snapshot), follow_trades(trades, volumes), keep_saving(trades, volumes):
            tasks.create_task(work)


def stop_serving(following: "asyncio.Task[None]") -> None:
    """A service that has stopped following must not go on giving stale quotes."""
    if not following.cancelled():
        print(f"cannot follow the feed: {following.exception()!r}", file=sys.stderr)
        os.kill(os.getpid(), signal.SIGTERM)


def service(client: Client, volumes: Volumes) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.snapshot = await asyncio.to_thread(client.snapshot, f"{FEED}.quotes")
        following = asyncio.create_task(follow(client, app.state.snapshot, volumes))
        following.add_done_callback(stop_serving)
        yield
        following.cancel()
        await asyncio.wait([following])

    app = FastAPI(lifespan=lifespan)

    @app.get("/quotes/{symbol}")
    async def quote(symbol: str) -> dict[str, Any]:
        if not (found := app.state.snapshot.find(symbol, "quotes")):
            raise HTTPException(404, f"there is no quote for {symbol}")
        best = found[0].value
        prices = {side: str(best[f"{side}_price"]) if best[f"{side}_size"] else None for side in ("bid", "offer")}
        return {"symbol": best["symbol"], **prices, "volume": volumes.of(best["symbol"])}

    return app


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--config", required=True)
    parser.add_argument("--state", type=Path, required=True, help="where the volumes and their token are kept")
    parser.add_argument("--port", type=int, default=8000)
    arguments = parser.parse_args()
    app = service(Client.from_config(arguments.config), Volumes(arguments.state))
    uvicorn.run(app, host="127.0.0.1", port=arguments.port, log_level="warning")


if __name__ == "__main__":
    main()
