"""Past records as tables: Arrow, Parquet, pandas, trades and bars.

The modules here and in `archive` import pyarrow, which is an extra. So they are imported on use, after `require`.
"""

import importlib
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, get_args

from bridge.client.types import Prices
from bridge.errors import InputError

if TYPE_CHECKING:
    import pandas
    import pyarrow


def require(library: str = "pyarrow") -> None:
    try:
        importlib.import_module(library)
    except ImportError:
        raise InputError(
            f"this needs {library}: install the extra, as with pip install '.[arrow]' in a clone"
        ) from None


def framing(prices: Prices) -> "Callable[[pyarrow.Table], pandas.DataFrame]":
    """What turns a table into a frame. A mistake is told now, before anything has been read."""
    if prices not in get_args(Prices):
        raise InputError(f'prices must be "exact" or "float", not {prices!r}')
    require()
    require("pandas")
    from bridge.client.history import export

    return partial(export.frame, prices=prices)
