import pytest

from tests.report.cases import crash_run


@pytest.fixture(scope="session")
def crash(tmp_path_factory):
    return crash_run(tmp_path_factory.mktemp("crash"))
