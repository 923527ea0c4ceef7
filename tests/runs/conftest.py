import shutil
from contextlib import closing
from functools import cache

import pytest

from tests.runs.cases import LONG, SHORT, SMALL, SOUND, UPDATE, summary, torchsej
from tests.runs.forks import Forks


@pytest.fixture(scope="session")
def learned(tmp_path_factory):
    """The folder of an uninterrupted `torchsej learn`, which tests leave as it is."""

    @cache
    def folder_of(*words):
        folder = tmp_path_factory.mktemp("run")
        assert torchsej("learn", *words, "--out", folder) == (0 if summary(folder)["converged"] else 3)
        return folder

    return folder_of


@pytest.fixture
def long_run(learned):
    return learned(*LONG, *SOUND)


@pytest.fixture
def run(learned, tmp_path):
    """A short run of one's own, in another place than it was learned in."""
    return shutil.copytree(learned(*SHORT, *SMALL), tmp_path / "moved")


@pytest.fixture
def unchecked(learned, tmp_path):
    """A run with no closing check, and what `UPDATE` should make it."""
    words = *SHORT, *SMALL, "--closing-check", "false"
    return shutil.copytree(learned(*words), tmp_path / "unchecked"), learned(*words, *UPDATE[1:])


@pytest.fixture
def forks(run):
    """After `run`, for the sake of all that it has imported and compiled."""
    with closing(Forks()) as started:
        yield started
