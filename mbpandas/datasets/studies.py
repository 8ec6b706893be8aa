"""The data of published studies."""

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
    return _read("lalonde")


def load_mgus() -> pd.DataFrame:
    """Load a cohort with competing risks: 1,338 Mayo Clinic patients with MGUS.

    That is monoclonal gammopathy of undetermined significance.

    Returns
    -------
    DataFrame
        At diagnosis ``male``, ``age``, ``hgb`` (haemoglobin), ``creat`` (creatinine) and
        ``mspike`` (the size of the serum spike). ``months`` is the time to the first
        ``event``: ``"progression"`` to a plasma cell malignancy, ``"death"`` or ``"censored"``.

    Notes
    -----
    The data are those of Kyle and others (2002), as distributed with the R package survival
    (``mgus2``), less the patients who lack a covariate.
    """
    return _read("mgus")


def load_counties() -> pd.DataFrame:
    """Load a panel of 500 US counties, some of whose states raised the minimum wage.

    Returns
    -------
    DataFrame
        ``countyreal`` (the FIPS code), ``year``, ``first_treat`` (the year of the rise, or 0),
        and the logarithms of the population (``lpop``) and of teen employment (``lemp``).

    Notes
    -----
    The data are those of Callaway and Sant'Anna (2021), as distributed with their R package
    did (``mpdta``).
    """
    return _read("counties")


def load_gbsg() -> pd.DataFrame:
    """Load 686 patients of the German Breast Cancer Study Group's trial.

    Returns
    -------
    DataFrame
        ``hormon`` (1 for hormonal therapy), ``age``, ``meno`` (1 after menopause), the tumour's
        ``size`` and ``grade``, positive ``nodes``, and the receptors ``pgr`` and ``er``.
        ``time`` is the days to recurrence or death (``status`` 1), or to censoring.

    Notes
    -----
    The data are those of Royston and Altman (2013), as distributed with the R package survival.
    """
    return _read("gbsg")


def load_schools() -> pd.DataFrame:
    """Load a stratified sample of 200 California schools.

    Returns
    -------
    DataFrame
        The design: the stratum ``level``, its number of ``schools``, and the sampling
        ``weight``. Then ``year_round`` (1 for that calendar), the percentages of pupils with
        subsidised ``meals`` and of English learners (``ell``), and the performance ``score``.

    Notes
    -----
    The data are California's Academic Performance Index for 2000, as sampled in the R package
    survey (``apistrat``).
    """
    return _read("schools")


def _read(name: str) -> pd.DataFrame:
    with files(__package__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
