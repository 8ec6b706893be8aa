"""How a p-value reads in a sentence."""

import re

import numpy as np
import pandas as pd
import pytest

from mbpandas.utils.number_format import p_statement
from tests.common import ROOT, lenient


@pytest.mark.parametrize(
    ("pvalue", "text"),
    [
        (0.0, "p < 0.001"),
        (6e-10, "p < 0.001"),
        (0.00096, "p < 0.001"),
        (0.001, "p = 0.001"),
        (0.0324, "p = 0.032"),
        (np.nan, "no p-value"),
    ],
)
def test_a_p_value_is_never_written_as_zero(pvalue, text):
    assert p_statement(pvalue) == text


def test_the_summaries_of_a_vast_effect_say_less_than():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"treat": [0, 1] * 100, "x": rng.normal(size=200), "event": 1})
    frame["group"] = np.repeat(["a", "b"], 100)
    frame["time"] = rng.exponential(1 + 9 * frame.treat)
    frame["y"] = rng.normal(9 * frame.treat * (frame.group == "a"))
    with lenient():
        res = frame.mbal.fit("treat ~ x", method="ebal")
        logrank = res.survival("time", "event", data=frame).logrank()
        subgroups = res.regress("y ~ treat * group", frame).effects(by="group")
        texts = repr(logrank), str(logrank.summary()), str(subgroups.summary())
    assert all("p < 0.001" in " ".join(text.split()) for text in texts)


def test_no_sentence_formats_a_p_value_of_its_own():
    sources = (ROOT / "mbpandas").rglob("*.py")
    pattern = re.compile(r"\bp = \{|pvalue\)*:\.\d")
    found = [path.name for path in sources if pattern.search(path.read_text("utf-8"))]
    assert found == ["number_format.py"]
