import random
import tracemalloc

import pytest

from bridge.verify.sequences import SequenceSet, holes, overlap, union


def members(pieces):
    return [number for piece in pieces for number in piece]


def random_set(rng):
    chosen, plain = SequenceSet(), set()
    for _ in range(rng.randrange(8)):
        start = rng.choice([1, 4096, 4097, 8193, rng.randrange(1, 20_000)])
        for number in range(start, start + rng.choice([1, 2, 50, 4096, 9000])):
            assert chosen.add(number) == (number not in plain)
            plain.add(number)
    return chosen, plain


@pytest.mark.parametrize("seed", range(20))
def test_sets_and_their_ranges_agree_with_plain_sets(seed):
    rng = random.Random(seed)
    (left, plain_left), (right, plain_right) = random_set(rng), random_set(rng)
    assert members(left.ranges()) == sorted(plain_left)
    assert members(union(left.ranges(), right.ranges())) == sorted(plain_left | plain_right)
    assert members(overlap(left.ranges(), right.ranges())) == sorted(plain_left & plain_right)
    assert members(holes(left.ranges(), range(7, 15_000))) == sorted(set(range(7, 15_000)) - plain_left)


def test_memory_does_not_follow_the_count_of_sequences():
    def held_after(count):
        tracemalloc.start()
        sequences = SequenceSet()
        for number in range(1, count):
            sequences.add(number)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return size

    assert held_after(80_000) < held_after(5000) + 1000
