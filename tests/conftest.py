"""Fixtures and settings that the whole suite shares."""

import os

import pytest
from hypothesis import HealthCheck, settings
from recordings import RECORDING, Recording

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def r(request):
    """`r(code, **frames)` is R's recorded answer. See recordings.py."""
    recording = Recording(request.path, live=RECORDING in os.environ)
    yield recording
    if recording.live:
        recording.write()
