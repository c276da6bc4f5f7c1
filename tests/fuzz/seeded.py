"""Seeded mutation, with no atheris: `python -m tests.fuzz.seeded TARGET COUNT`."""

import random
import sys

from tests.fuzz.seeds import SEEDS
from tests.fuzz.targets import TARGETS


def mutated(rng: random.Random, seeds: list[bytes]) -> bytes:
    data = bytearray(rng.choice(seeds))
    for _ in range(rng.randint(1, 4)):
        at, size, other = rng.randint(0, len(data)), rng.choice([1, 1, 1, 2, 3, 4, 8, 30]), rng.choice(seeds)
        start = rng.randrange(len(other))
        new = rng.choice([rng.randbytes(size), bytes(size), b"\xff" * size, other[start : start + size], b""])
        data[at : at + rng.choice([size, size, size, size, 0, len(data)])] = new
    return bytes(data)


def main(name: str, count: str) -> None:
    rng, seeds = random.Random(name), list(SEEDS[name]())
    for data in [*seeds, *(mutated(rng, seeds) for _ in range(int(count)))]:
        try:
            TARGETS[name](data)
        except Exception as error:
            error.add_note(f"the input: {data.hex()}")
            raise


if __name__ == "__main__":
    main(*sys.argv[1:])
