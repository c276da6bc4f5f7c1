"""The compiled fast path, where it was built. Every function in it has a Python twin that gives the same bytes."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bridge.native import _compiled as compiled

    AVAILABLE: bool
else:
    try:
        from bridge.native import _compiled as compiled
    except ImportError:
        compiled = None
    AVAILABLE = compiled is not None

ENABLED = AVAILABLE and os.environ.get("MIAX_BRIDGE_PURE_PYTHON", "") in ("", "0")
PATH = "compiled" if ENABLED else "python"

__all__ = ["AVAILABLE", "ENABLED", "PATH", "compiled"]
