"""The ends of a dose's range are in it, whatever its dtype."""

import numpy as np
from numpy.testing import assert_allclose

from tests.common import lenient, refused, toy


def test_float32_doses_cover_their_ends():
    frame = toy().assign(dose=np.resize([0.3, 0.4, 0.5, 0.6, 0.7], 120))
    with lenient():
        wide, narrow = (
            frame.astype({"dose": dtype}).mbal.dose("dose ~ x0", outcome="y")
            for dtype in ("float64", "float32")
        )
        expected = wide.at([0.3, 0.7]).params
        assert_allclose(narrow.at([0.3, 0.7]).params, expected, rtol=1e-5)
        assert_allclose(wide.at([0.7 - 0.4, 7 * 0.1]).params, expected)
    with refused("do not cover a dose of 0.7001"):
        narrow.at(0.7001)
