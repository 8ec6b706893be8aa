"""What must not matter: row order, units, and which label is called treated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.common import TOY, assert_same_fit, lenient, toy

FITS = [
    {},
    {"metric": "full"},
    {"loss": "quadratic", "delta": 0.5},
    {"loss": "empirical_likelihood"},
    {"max_gmim": 0.05},
    {"augment": True},
    {"degree": 2, "interactions": True},
    {"method": "kernel", "delta": 0.01},
    {"method": "kernel", "delta": 0.01, "n_landmarks": 20},
    {"method": "hd", "augment": True},
    {"method": "mdabw"},
    {"method": "ipw"},
    {"method": "cbps"},
]


def fit(frame, **options):
    with lenient():
        return frame.mbal.fit(TOY, outcome="y", sample_weight="s", **options)


@pytest.mark.parametrize("options", FITS, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_row_order_and_units(options, seed):
    frame, rng = toy(seed), np.random.default_rng(seed)
    changed = frame.sample(frac=1, random_state=seed)
    for name in "x0", "x1", "x2":
        changed[name] = (
            (changed[name] + rng.normal(0, 100))
            * rng.choice([-1, 1])
            * 10 ** rng.uniform(-9, 9)
        )
    first, second = fit(frame, **options), fit(changed.assign(s=changed.s * 1e6), **options)
    assert_same_fit(first, second, rtol=1e-6)
    assert_allclose(second.weights.sort_index(), first.weights, rtol=1e-5, atol=1e-10)
    assert_allclose([second.gmim, second.mim], [first.gmim, first.mim], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("options", FITS[:4] + FITS[5:10], ids=str)
@pytest.mark.parametrize("shift", [0.3, 2.5])
def test_the_att_of_one_label_is_minus_the_atc_of_the_other(options, shift):
    frame = toy(5, shift=shift)
    att = fit(frame, estimand="ATT", treated=1, **options)
    atc = fit(frame, estimand="atc", treated=0, **options)
    assert_allclose([att.effect, att.bse.iloc[0]], [-atc.effect, atc.bse.iloc[0]], rtol=1e-6)
    assert_allclose(att.weights, atc.weights, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("method", ["ebal", "ipw", "cbps", "unadjusted"])
def test_whole_sampling_weights_repeat_rows(method):
    frame = toy(1).assign(s=lambda d: 1 + d.index % 3)
    repeated = frame.loc[frame.index.repeat(frame.s)].assign(s=1)
    assert_allclose(
        fit(frame, method=method).params, fit(repeated, method=method).params, rtol=1e-7
    )


def test_a_large_fit_does_not_depend_on_row_order():
    frame = toy(0, rows=60_000, columns=16)
    fits = [
        f.mbal.fit("treat ~ . - s - g", outcome="y") for f in (frame, frame.sort_values("x0"))
    ]
    assert_same_fit(*fits, rtol=1e-7)
