import gc
import os

import matplotlib
import numpy as np
import pytest

from mbpandas.datasets import load_gbsg, load_lalonde
from tests.common import fit

matplotlib.use("Agg")
# Some tests look for a progress bar, whatever the developer's own setting.
os.environ.pop("TQDM_DISABLE", None)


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


@pytest.fixture
def gb():
    return load_gbsg()


@pytest.fixture
def imputed(gb):
    """Four copies of the GBSG trial, which differ in a quarter of two columns' values."""
    rng, gaps = np.random.default_rng(0), gb.index % 4 == 0
    return [
        gb.assign(**{c: gb[c].mask(gaps, rng.permutation(gb[c])) for c in ("meno", "pgr")})
        for _ in range(4)
    ]
