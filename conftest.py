"""Settings for every test: unit tests, doctests and notebooks."""

import os

import matplotlib
from hypothesis import settings

# A progress bar depends on the clock, so it would make a notebook's output vary.
os.environ["QBOUNDS_PROGRESS"] = "0"
matplotlib.use("agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
