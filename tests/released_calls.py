"""One result of each kind, made only with calls that commit 80296f5 had."""

import numpy as np

import mbpandas
from mbpandas import datasets
from tests.common import FORMULA


def released_results():
    """Return the results by name. They must stay as they are: their figures are pinned."""
    return _of_arms() | _of_survival() | _of_panels() | _of_doses()


def _imputed(frame, column):
    """Return three copies of a frame that differ in every seventh value of a column."""
    unknown = np.arange(len(frame)) % 7 == 0
    guesses = frame[column].quantile([0.3, 0.5, 0.7])
    return [frame.assign(**{column: frame[column].mask(unknown, value)}) for value in guesses]


def _of_arms():
    def fit(frame):
        return frame.mbal.fit(FORMULA, outcome="re78", estimand="ATT")

    frame = datasets.load_lalonde()
    res = fit(frame)
    model = res.regress("re78 ~ treat * married + age", frame)
    return {
        "fit": res,
        "bootstrap": res.bootstrap(20, seed=0),
        "regression": model,
        "average effect": model.effects(),
        "subgroups": model.effects(by="married"),
        "sensitivity": res.sensitivity(benchmark="educ"),
        "pooled fit": mbpandas.pool(map(fit, _imputed(frame, "re74"))),
        "simulation": mbpandas.monte_carlo("A", 2, seed=0),
    }


def _of_survival():
    def survival(frame):
        res = frame.mbal.fit("hormon ~ age + size + nodes")
        return res.survival("time", "status", data=frame)

    frame = datasets.load_gbsg()
    curves = survival(frame)
    pooled = mbpandas.pool(map(survival, _imputed(frame, "size")))
    return {
        "survival": curves,
        "cox": curves.cox("C(grade)", frame),
        "cox by subgroup": curves.cox(by="meno", data=frame),
        "anchored": curves.cox().against(0.8, (0.64, 1)),
        "log-rank": curves.logrank(),
        "risk": curves.risk(1000),
        "restricted mean": curves.rmst(1000),
        "pooled survival": pooled,
        "pooled cox": pooled.cox(),
        "pooled log-rank": pooled.logrank(),
        "pooled risk": pooled.risk(1000),
    }


def _of_panels():
    def did(frame):
        names = {"outcome": "lemp", "unit": "countyreal", "time": "year"}
        return frame.mbal.did("first_treat ~ lpop", **names)

    frame = datasets.load_counties()
    panel = did(frame)
    pooled = mbpandas.pool(map(did, _imputed(frame, "lpop")))
    return {
        "panel": panel,
        "event study": panel.event_study(),
        "event study overall": panel.event_study().overall,
        "by cohort": panel.by_cohort(),
        "by period": panel.by_period(),
        "cells": panel.cells(),
        "pretest": panel.pretest,
        "pooled panel": pooled,
        "pooled event study": pooled.event_study(),
    }


def _of_doses():
    def dose(frame):
        return frame.mbal.dose("educ ~ age + married + re74", outcome="re78")

    frame = datasets.load_lalonde()
    slope = dose(frame)
    pooled = mbpandas.pool(map(dose, _imputed(frame, "re74")))
    return {
        "dose": slope,
        "dose curve": slope.at([9, 12]),
        "pooled dose": pooled,
        "pooled dose curve": pooled.at([9, 12]),
    }


def figures_of(results):
    """Return the estimates of any kind of result, and what it has for their uncertainty."""
    if isinstance(results, mbpandas.SubgroupResults):
        return figures_of(results.differences)
    if isinstance(results, mbpandas.SensitivityResults):
        return [*results.bounds, results.rv], [*results.conf_int()]
    if isinstance(results, mbpandas.MonteCarloResults):
        return [*results.runs["estimate"]], [*results.runs["se"]]
    if hasattr(results, "median"):
        ratio = results.hazard_ratio().iloc[0]
        return [ratio["estimate"], *results.median], [ratio["log_se"]]
    if hasattr(results, "params"):
        return [*results.params], [*results.bse]
    return [results.statistic], [results.pvalue]
