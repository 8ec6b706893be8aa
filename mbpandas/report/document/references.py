"""The work that a report cites for each method of weighting."""

from __future__ import annotations

from mbpandas.utils.notes import Source

DAI_AND_YAN = Source(
    "Dai and Yan 2022",
    "Mahalanobis balancing: a multivariate perspective on approximate covariate "
    "balancing. arXiv:2204.13439.",
)
SOURCES = {
    "mb": DAI_AND_YAN,
    "kernel": DAI_AND_YAN,
    "hd": DAI_AND_YAN,
    "ebal": Source(
        "Hainmueller 2012",
        "Entropy balancing for causal effects. Political Analysis 20.",
    ),
    "mdabw": Source(
        "Wang and Zubizarreta 2020",
        "Minimal dispersion approximately balancing weights. Biometrika 107.",
    ),
    "energy": Source(
        "Huling and Mak 2024",
        "Energy balancing of covariate distributions. Journal of Causal Inference 12.",
    ),
    "rkhs": Source(
        "Wong and Chan 2018",
        "Kernel-based covariate functional balancing for observational studies. Biometrika "
        "105.",
    ),
    "rcal": Source(
        "Tan 2020",
        "Model-assisted inference for treatment effects using regularized calibrated "
        "estimation with high-dimensional data. Annals of Statistics 48.",
    ),
    "arb": Source(
        "Athey, Imbens and Wager 2018",
        "Approximate residual balancing: debiased inference of average treatment effects in "
        "high dimensions. Journal of the Royal Statistical Society B 80.",
    ),
    "hdcbps": Source(
        "Ning, Peng and Imai 2020",
        "Robust estimation of causal effects via a high-dimensional covariate balancing "
        "propensity score. Biometrika 107.",
    ),
    "cbps": Source(
        "Imai and Ratkovic 2014",
        "Covariate balancing propensity score. Journal of the Royal Statistical Society B 76.",
    ),
}
