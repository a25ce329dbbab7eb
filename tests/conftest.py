import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from agnostic_interference import datasets

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real experiments, which is not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real experiments are not here")
    return folder


@pytest.fixture
def villages():
    return datasets.villages(12, 20, affected=0.5)
