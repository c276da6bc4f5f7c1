"""Each feed's messages, as tables of fields. Any module here that defines `FEED` is a feed."""

import importlib
import pkgutil

from bridge.feeds.table import Feed

_MODULES = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]

FEEDS: dict[str, Feed] = {module.FEED.name: module.FEED for module in _MODULES if hasattr(module, "FEED")}

__all__ = ["FEEDS", "Feed"]
