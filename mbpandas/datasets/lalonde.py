"""The LaLonde job-training data."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd


def load_lalonde() -> pd.DataFrame:
    """Load 185 National Supported Work participants and 429 PSID controls.

    Returns
    -------
    DataFrame
        ``treat`` (1 for participants), ``age``, ``educ`` (years of school), ``race``
        (black, hispan, white), ``married``, ``nodegree``, and earnings in US dollars
        before (``re74``, ``re75``) and after (``re78``) the programme.

    Notes
    -----
    The data are those of LaLonde (1986) and Dehejia and Wahba (1999), as distributed
    with the R package MatchIt (Debian's ``r-cran-matchit``).
    """
    with files(__package__).joinpath("lalonde.csv").open("rb") as file:
        return pd.read_csv(file)
