"""Messages about text show the value at fault, and tell labels from damaged numbers."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import mbpandas
from tests.common import fit, refused, warned


def test_text_events_get_advice_that_works(df, clean):
    df = df.assign(status=np.where(df.index % 3, "Dead", "Alive"))
    with refused("holds labels such as 'Alive', 'Dead'") as caught:
        clean.survival(df.age, df.status)
    assert "to_numeric" not in str(caught.value)
    event = eval(re.search(r"write (.*)\.$", str(caught.value))[1])
    assert clean.survival(df.age, event).curves["events"].sum() == (df.status == "Dead").sum()


@pytest.mark.parametrize(
    "labels", [["<5", "5-10", ">10"], ["0", "1", "2", "3+"], ["<20k", "20k to 50k", ">50k"]]
)
def test_bands_are_labels(df, labels):
    assert len(
        fit(df.assign(band=np.resize(labels, 614)), "treat ~ band").model.exog_names
    ) == len(labels)


@pytest.mark.parametrize("column", ["re74", "re78"])
def test_a_row_of_units_is_shown_alone(df, clean, column):
    header, body = df.to_csv(index=False).split("\n", 1)
    text = "\n".join([header, ",".join("USD" * (c == column) for c in df), body])
    with refused("except for the text 'USD'", "skiprows=[1]"):
        fit(pd.read_csv(io.StringIO(text)).fillna(df.iloc[0]))
    assert fit(pd.read_csv(io.StringIO(text), skiprows=[1])).effect == pytest.approx(
        clean.effect
    )


@pytest.mark.parametrize("twin", ["black.", "ｂｌａｃｋ", "Black。"])
def test_a_label_that_differs_only_in_form(df, clean, twin):
    df.loc[0, "race"] = twin
    with warned(
        mbpandas.DataWarning, twin, ".str.normalize('NFKC').str.rstrip('.。').str.lower()"
    ):
        fit(df)
    mended = df.race.str.normalize("NFKC").str.rstrip(".。").str.lower()
    assert fit(df.assign(race=mended)).effect == pytest.approx(clean.effect)
    for formula, options in ("race ~ age", {}), ("treat ~ age", {"by": "race"}):
        with refused(twin, "full stop"):
            df.mbal.fit(formula, **options)


def test_a_row_of_units_is_shown_although_it_was_dropped(df):
    header, body = df.to_csv(index=False).split("\n", 1)
    text = "\n".join([header, ",".join("years" * (c == "age") for c in df), body])
    with refused("except for the text 'years'"):
        fit(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("label", ["Blak", "whte"])
def test_separation_names_the_stray_label(df, clean, label, family):
    df.loc[df.re78.idxmin(), "race"] = label
    with refused("Separation", f"race = {label!r} (1 row)"):
        clean.regress("I(re78 > 0) ~ treat + race", df, family=family)
