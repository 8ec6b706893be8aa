"""A target that is some of the frame's own rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mbpandas
from tests.common import TOY, fit, lenient, toy, warned


@pytest.mark.parametrize("lacking", ["re78", "treat"])
@pytest.mark.parametrize(
    "mark", [lambda m: m, np.array, list, lambda m: m.astype("boolean")[::-1]]
)
def test_marked_rows_stay_in_the_target(df, lacking, mark):
    marked = pd.Series(df.index % 2 == 0)
    gappy = df.assign(**{lacking: df[lacking].mask(marked & (df.age > 25))})
    with warned(mbpandas.DataWarning, "Dropped"):
        res = fit(gappy, "treat ~ age + educ", target=mark(marked))
    assert res.balance_table().loc["age", "mean_target"] == pytest.approx(df.age[marked].mean())
    assert (res.weights * df.age).sum() / 2 == pytest.approx(df.age[marked].mean(), rel=1e-4)
    assert "a subgroup, 307 rows" in str(res.summary())


@pytest.mark.parametrize(
    "design", [{}, {"cluster": "cl"}, {"by": "g"}, {"by": "g", "cluster": "cl"}], ids=str
)
def test_marked_rows_count_once_in_the_standard_error(design):
    frame = toy(rows=70, shift=0.1).assign(cl=lambda d: d.index % 23)
    frame["y"] = frame.y.mask((frame.index % 6 == 0) | (frame.cl == 3))

    def results(weights):
        with lenient():
            return frame.mbal.fit(
                "treat ~ x0",
                outcome="y",
                target=frame.x1 > -0.8,
                sample_weight=weights,
                delta=0,
                cov_type="HC0",
                **design,
            )

    units = frame.cl if "cluster" in design else frame.index
    res = results(frame.s)
    slopes = [
        (results(frame.s * np.exp(1e-6 * (units == unit))).params - res.params) / 1e-6
        for unit in units.unique()
    ]
    factor = np.sqrt(23 / 22) if "cluster" in design else 1
    assert_allclose(res.bse, factor * np.linalg.norm(slopes, axis=0), rtol=1e-4)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"cluster": ["cl", "k"]},
        {"cluster": "cl", "design_strata": "k", "fpc": 0.3},
        {"freq_weight": "n"},
    ],
    ids=str,
)
def test_marked_rows_under_any_design(design):
    frame = toy(rows=900).assign(
        cl=lambda d: d.index % 60, k=lambda d: d.index // 30, n=lambda d: 1 + d.g
    )
    gappy, options = (
        frame.assign(y=frame.y.mask(frame.index == 4)),
        {"target": frame.index % 3 == 1},
    )
    with lenient():
        ours, whole = (
            f.mbal.fit(TOY, outcome="y", **options, **design) for f in (gappy, frame)
        )
    assert_allclose(ours.bse, whole.bse, rtol=0.02)
    assert_allclose(*(r.bootstrap(300, seed=0).bse for r in (ours, whole)), rtol=0.2)
