"""Each feed's messages, as tables of fields. A module here defines one as `FEED`, or several as `FAMILY`."""

import importlib
import pkgutil

from bridge.feeds.table import Feed

_MODULES = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
_FOUND = [(module.FEED,) if hasattr(module, "FEED") else getattr(module, "FAMILY", ()) for module in _MODULES]

FEEDS: dict[str, Feed] = {feed.name: feed for feeds in _FOUND for feed in feeds}

__all__ = ["FEEDS", "Feed"]
