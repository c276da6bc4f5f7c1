"""Telling one feed's traffic from another's."""

import itertools
import random

import pytest

from bridge.feeds import FEEDS
from bridge.monitor.recognition import WINDOW, FeedRecogniser
from bridge.simulator.markets import Market
from tests.faults.rig import EMERALD, OPTIONS, TOM


def traffic(feed, count=400):
    return Market(FEEDS[feed]).take(count, 1_800_000_000 * 10**9, 10**7)


def verdicts(feed, messages):
    recogniser = FeedRecogniser(feed)
    return [recogniser.observe(message) or recogniser.verdict() for message in messages]


def family(feed):
    """The exchanges of a family of quote feeds send the same messages, but for Sapphire's strategies."""
    return feed.rpartition("-")[2] if FEEDS[feed].carried_fields else feed


@pytest.mark.parametrize(("real", "configured"), list(itertools.permutations(FEEDS, 2)))
def test_each_feed_is_named_when_it_is_configured_as_one_of_another_family(real, configured):
    verdict = verdicts(configured, traffic(real))[-1]
    has_other_legs = family(real) == "ctom" and "sapphire-ctom" in (real, configured)
    if family(real) == family(configured) and not has_other_legs:
        assert verdict == ""
    else:
        named = verdict.removeprefix("the traffic looks like ").removesuffix(f", not {configured}").split(" or ")
        assert real in named
        assert set(map(family, named)) == {family(real)}


def test_without_its_version_emerald_is_one_of_two_feeds():
    assert f"like {EMERALD} or {OPTIONS}," in verdicts(TOM, traffic(EMERALD)[2:])[-1]
    assert set(verdicts(OPTIONS, traffic(EMERALD)[2:])) == {""}


@pytest.mark.parametrize("feed", FEEDS)
def test_new_types_and_appended_fields_raise_nothing(feed):
    rng, new = random.Random(feed), b"Z" + bytes(30)
    foreign = traffic(OPTIONS if feed == TOM else TOM)[-15:]  # A new type may happen to be another feed's.
    mixed = [new if rng.random() < 0.2 else message + b"more" for message in traffic(feed, 2000)]
    assert set(verdicts(feed, [*foreign, *[new] * 30, *mixed])) == {""}


def test_padding_in_emeralds_reserved_bytes_is_no_origin():
    padded = [message[:-8] + b" " * 8 if message[:1] in b"Ll" else message for message in traffic(EMERALD)]
    assert set(verdicts(EMERALD, padded)) == {""}


def test_an_unknown_feed_is_reported_until_the_right_traffic_returns():
    said = verdicts(OPTIONS, [*traffic(OPTIONS), *[b"Z" + bytes(15), b""] * WINDOW, *traffic(OPTIONS, WINDOW)])
    unknown = f"most of the traffic is not {OPTIONS}, nor any feed that the bridge knows"
    assert [verdict for verdict, _ in itertools.groupby(said)] == ["", unknown, ""]
