from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

pytest.register_assert_rewrite("tests.faults.rig")

from tests.faults.rig import Rig  # noqa: E402


@pytest.fixture
def make_rig(request, prefix, tmp_path) -> Iterator[Callable[..., Rig]]:
    """Takes `Rig`'s arguments from `feeds` on, and `kafka` for a cluster other than the shared one."""
    with ExitStack() as cleanup:

        def make(*arguments: Any, kafka: str = "", **options: Any) -> Rig:
            servers = kafka or request.getfixturevalue("kafka")
            return cleanup.enter_context(Rig(servers, prefix, tmp_path, *arguments, **options))

        yield make
