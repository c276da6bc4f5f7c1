import pytest

from tests.archive.story import Story


@pytest.fixture(scope="session")
def story(kafka, tmp_path_factory) -> Story:
    return Story(kafka, tmp_path_factory.mktemp("story"))
