"""Streams under asyncio, and at a pace."""

import asyncio
import random
import threading
import time
import uuid

import pytest

from bridge.client import AuctionTracker, BridgeError, InputError, Record
from bridge.client.reading import reader
from bridge.client.reading.fetching import Fetcher
from tests.client.stage import AIS, SECOND_NS, TOM, Stage, lines, values_of
from tests.support.publishing import OPENING_NS, publish


@pytest.fixture(scope="module")
def tom(kafka):
    return Stage(kafka, f"async-{uuid.uuid4().hex[:12]}", TOM, partitions=8)


def test_history_comes_whole_while_other_tasks_have_their_turns(history):
    stage, channels = history

    async def main():
        items, seen = [], set()

        async def watch():
            while True:
                seen.add(len(items))
                await asyncio.sleep(0)

        watcher = asyncio.create_task(watch())
        async with stage.client.read(AIS, end="now") as stream:
            async for item in stream:
                items.append(item)
                time.sleep(0.003 * (len(items) < 50))
        watcher.cancel()
        assert seen >= set(range(1, 50))
        assert stream.finished
        return items

    items = asyncio.run(main())
    assert [lines(items, channel) for channel in channels] == [channel.committed for channel in channels]


def test_nothing_that_blocks_runs_on_the_loop_and_a_cancellation_does_not_wait_for_it(tom, monkeypatch):
    channel, released, threads = tom.channel().trade(50).write(), threading.Event(), set()
    snapshot = tom.client.snapshot(TOM, channels=[channel.channel])
    token, find_route = snapshot.token, reader.find_route

    def stuck(*_):
        threads.add(threading.current_thread())
        assert released.wait(60)
        return [], []

    monkeypatch.setattr(Fetcher, "fetch", stuck)
    monkeypatch.setattr(
        reader, "find_route", lambda *given: threads.add(threading.current_thread()) or find_route(*given)
    )

    async def follow():
        async with snapshot.follow() as stream:
            await anext(stream)

    async def main():
        task = asyncio.create_task(follow())
        while len(threads) < 2:
            await asyncio.sleep(0.01)
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled()

    asyncio.run(main())
    assert threading.main_thread() not in threads
    assert snapshot.token == token
    released.set()


def test_cancelling_a_wait_loses_nothing_and_the_token_stays_true(tom):
    channel, chance = tom.channel().trade(100).write(), random.Random(1)
    snapshot, seen = tom.client.snapshot(TOM, channels=[channel.channel]), len(channel.committed)

    def write():
        for _ in range(20):
            channel.trade(40).write()

    async def main():
        items, tokens = [], {}
        async with snapshot.follow() as stream:
            writing = asyncio.create_task(asyncio.to_thread(write))
            while not writing.done() or values_of(snapshot) != channel.last_values():
                try:
                    async with asyncio.timeout(chance.uniform(0, 0.004)):
                        items.append(await anext(stream))
                except TimeoutError:
                    tokens[len(items)] = stream.token
        return items + list(snapshot.follow(end="now")), tokens

    items, tokens = asyncio.run(main())
    records = lines(items)
    assert records == channel.committed[seen:]
    for count in chance.sample(sorted(tokens), 3):
        assert lines(tom.read(channel, resume=tokens[count], end="now")) == lines(items[count:])


def test_a_start_of_now_misses_nothing_that_follows_the_call_and_a_group_commits(tom, prefix):
    channel = tom.channel().trade(50).write()

    async def main():
        stream, seen = tom.read(channel, start="now"), len(channel.committed)
        channel.trade(5).write()
        async with stream:
            assert lines([await anext(stream) for _ in range(5)]) == channel.committed[seen:]
        for expected in channel.committed, []:
            assert lines([item async for item in tom.read(channel, end="now", group=prefix)]) == expected

    asyncio.run(main())


def test_errors_reach_the_task(tom):
    channel = tom.channel().trade(50).write()
    publish(tom.kafka, [(channel.names.topic("quotes"), b"hello", b"1", channel.names.partition(channel.channel))])

    async def main():
        with pytest.raises(InputError, match="before the start"):
            tom.client.read(TOM, start="09:32", end="09:31")
        with pytest.raises(BridgeError, match="there is no topic"):
            tom.client.read(AIS)
        with pytest.raises(BridgeError, match="no Avro framing"):
            [item async for item in tom.client.read(TOM, channels=[channel.channel])]

    asyncio.run(main())


@pytest.mark.parametrize("is_async", [False, True])
def test_a_replay_is_never_ahead_of_its_pace_and_skips_the_night(tom, is_async):
    channels = [tom.channel().trade(200).next_day().trade(200).write() for _ in range(2)]
    stream = tom.client.read(TOM, channels=[one.channel for one in channels], end="now", speed=4)

    async def collect():
        return [(time.monotonic(), item) async for item in stream]

    began = time.monotonic()
    timed = asyncio.run(collect()) if is_async else [(time.monotonic(), item) for item in stream]
    assert [lines([item for _, item in timed], one) for one in channels] == [one.committed for one in channels]
    records = [(when, item.value) for when, item in timed if isinstance(item, Record)]
    for when, value in records:
        days, since_opening_ns = divmod(value["event_time_ns"] - OPENING_NS, 86_400 * SECOND_NS)
        assert when - began >= (days * 1.99 + since_opening_ns / SECOND_NS) / 4


def test_a_poll_does_not_outwait_its_timeout_for_a_record_that_is_not_due(tom):
    channel = tom.channel().trade(3, step_ns=3600 * SECOND_NS).write()
    with tom.read(channel, "system-time", speed=1) as stream:
        while not isinstance(stream.poll(1), Record):
            pass
        assert stream.poll(0.05) is None
        assert OPENING_NS + 0.05 * SECOND_NS <= stream.clock_ns() < OPENING_NS + 3600 * SECOND_NS
    with pytest.raises(InputError, match="speed must be"):
        tom.read(channel, speed=0)


def test_a_tracker_follows_the_replays_clock(history):
    with history[0].client.read(f"{AIS}.prime-auctions", end="09:30:30", interleave=True) as stream:
        tracker, started = AuctionTracker(clock=stream.clock_ns), []
        for auction in filter(None, map(tracker.update, stream)):
            started.append(auction)
            assert auction.time_left_ns() == 10**8
            assert auction in tracker.open_auctions()
    assert len(started) > 10 * len(tracker.open_auctions())
    assert started[0].time_left_ns() == 0
