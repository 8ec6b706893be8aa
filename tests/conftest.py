import matplotlib
import pytest

from mbpandas.datasets import load_lalonde
from tests.common import fit

matplotlib.use("Agg")


@pytest.fixture
def df():
    return load_lalonde()


@pytest.fixture(scope="session")
def clean():
    """The LaLonde ATT, which every awkward version of the frame should reproduce."""
    return fit(load_lalonde())
