import numpy as np
import pytest
from numpy.testing import assert_allclose

import mbpandas
from mbpandas.datasets import load_lalonde, simulate
from tests.common import refused


def test_lalonde():
    frame = load_lalonde()
    assert frame.treat.value_counts().to_dict() == {0: 429, 1: 185}
    assert_allclose(frame.groupby("treat").re78.mean(), [6984.16974, 6349.14353])


@pytest.mark.parametrize("printed", [False, True])
@pytest.mark.parametrize("scenario", ["B", "C", "D", "E", "F", "G", "M1", "M2"])
def test_the_stated_effect_is_what_the_true_outcome_model_gives(scenario, printed):
    frame = simulate(scenario, n=40_000, p=6, seed=0, printed=printed)
    x = frame.filter(regex="^x").to_numpy()
    design = np.column_stack([np.ones(len(x)), x, x**2, x * np.roll(x, 1, axis=1)])
    fits = [
        np.linalg.lstsq(design[rows], frame.y[rows], rcond=None)[0]
        for rows in (frame.treat == 0, frame.treat == 1)
    ]
    effects = design @ (fits[1] - fits[0])
    assert abs(effects.mean() - frame.attrs["ate"]) < 0.2
    assert_allclose(
        np.std(frame.y - np.where(frame.treat, design @ fits[1], design @ fits[0])),
        1,
        rtol=0.02,
    )


def test_seeds_sizes_and_formulas():
    frame = simulate("b", seed=1)
    assert frame.equals(simulate("B", seed=1)) and not frame.equals(simulate("B", seed=2))
    assert list(frame.columns[:3]) == ["treat", "y", "x1"] and frame.shape == (200, 12)
    model = mbpandas.MahalanobisBalancing.from_formula(frame.attrs["formula"], frame)
    assert len(model.exog_names) == 65
    with refused("'M2'"):
        simulate("Z")
