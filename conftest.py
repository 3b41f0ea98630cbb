"""Settings for every test: unit tests, doctests and notebooks."""

import os

import matplotlib
import pytest
from hypothesis import settings

# A progress bar depends on the clock, so it would make a notebook's output vary.
os.environ["QBOUNDS_PROGRESS"] = "0"
matplotlib.use("agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Keep each file on one core, except for the pages that are played with, which take longest."""
    for item in items:
        if item.path.name != "test_play.py":
            group = item.path.relative_to(config.rootpath).as_posix().replace("/", "-")
            item.add_marker(pytest.mark.xdist_group(group))
