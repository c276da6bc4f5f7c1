import pytest

from bridge import native
from tests.captures.build import ROUTES, read_paths, save


@pytest.fixture(params=["compiled", "python"])
def either_path(request, monkeypatch):
    assert native.AVAILABLE, "the compiled module is not built"
    monkeypatch.setattr(native, "ENABLED", request.param == "compiled")


@pytest.fixture
def read(tmp_path, either_path):
    """Reads the given bytes as files capture0, capture1 and so on."""
    return lambda *contents, routes=ROUTES: read_paths(save(tmp_path, *contents), routes)
