"""Types for the commands' numeric flags."""

import argparse
import contextlib
import math
from collections.abc import Callable


def number(kind: Callable[[str], float], least: float, most: float) -> Callable[[str], float]:
    noun = "whole number" if kind is int else "number"
    return _checked(kind, lambda value: least <= value <= most, f"a {noun} from {least:,} to {most:,}")


def positive(most: float = math.inf) -> Callable[[str], float]:
    wanted = "a number above 0" + (f" and up to {most}" if most < math.inf else "")
    return _checked(float, lambda value: math.isfinite(value) and 0 < value <= most, wanted)


def _checked(kind: Callable[[str], float], accepts: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        with contextlib.suppress(ValueError):
            if accepts(value := kind(text)):
                return value
        raise argparse.ArgumentTypeError(f"expected {wanted}, not {text!r}")

    return parse
