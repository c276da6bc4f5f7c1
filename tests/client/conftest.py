import uuid

import pytest

from tests.client.stage import AIS, TOM, Channel, Stage


def _stage(kafka: str, feed: str) -> Stage:
    return Stage(kafka, f"client-{uuid.uuid4().hex[:12]}", feed)


@pytest.fixture(scope="session")
def tom(kafka: str) -> Stage:
    """Its channels share two partitions. Each test writes channels of its own."""
    return _stage(kafka, TOM)


@pytest.fixture(scope="session")
def history(kafka: str) -> tuple[Stage, list[Channel]]:
    """Three channels on two partitions, from 09:30 for two minutes, with a loss and a second session. Read only."""
    stage = _stage(kafka, AIS)
    channels = [stage.channel() for _ in range(3)]
    for turn in range(6):
        for channel in channels:
            if (turn, channel.channel) == (2, 1):
                channel.trade(50).lose(40).trade(1950)
            elif (turn, channel.channel) == (3, 2):
                channel.start_session().clear().trade(2000)
            else:
                channel.trade(2000, source=2 if turn == 4 else 0, delay_ns=3600 * 10**9 * (turn == 4))
            channel.write()
    return stage, channels
