import gc

import matplotlib
import pytest

from mbpandas.datasets import load_lalonde
from tests.common import fit

matplotlib.use("Agg")


def pytest_collection_finish():
    """Spare the garbage collector from going through every imported library, time and again."""
    gc.freeze()


@pytest.fixture
def df():
    return load_lalonde()


@pytest.fixture(scope="session")
def clean():
    """The LaLonde ATT, which every awkward version of the frame should reproduce."""
    return fit(load_lalonde())
