"""The works that the paragraph on the methods can cite."""

from __future__ import annotations

# Under the words that cite each.
REFERENCES = {
    "Athey, Imbens and Wager 2018": (
        "Approximate residual balancing: debiased inference of average treatment effects in "
        "high dimensions. Journal of the Royal Statistical Society B 80."
    ),
    "Callaway and Sant'Anna 2021": (
        "Difference-in-differences with multiple time periods. Journal of Econometrics 225."
    ),
    "Chernozhukov and others 2021": (
        "Long story short: omitted variable bias in causal machine learning. arXiv:2112.13398."
    ),
    "Dai and Yan 2022": (
        "Mahalanobis balancing: a multivariate perspective on approximate covariate balancing. "
        "arXiv:2204.13439."
    ),
    "Hainmueller 2012": "Entropy balancing for causal effects. Political Analysis 20.",
    "Huling and Mak 2024": (
        "Energy balancing of covariate distributions. Journal of Causal Inference 12."
    ),
    "Imai and Ratkovic 2014": (
        "Covariate balancing propensity score. Journal of the Royal Statistical Society B 76."
    ),
    "Ning, Peng and Imai 2020": (
        "Robust estimation of causal effects via a high-dimensional covariate balancing "
        "propensity score. Biometrika 107."
    ),
    "Phillippo and others 2016": (
        "Methods for population-adjusted indirect comparisons in submissions to NICE. NICE "
        "Decision Support Unit, Technical Support Document 18."
    ),
    "Sant'Anna and Zhao 2020": (
        "Doubly robust difference-in-differences estimators. Journal of Econometrics 219."
    ),
    "Tan 2020": (
        "Model-assisted inference for treatment effects using regularized calibrated "
        "estimation with high-dimensional data. Annals of Statistics 48."
    ),
    "Tübbicke 2022": (
        "Entropy balancing for continuous treatments. Journal of Econometric Methods 11."
    ),
    "Vegetabile and others 2021": (
        "Nonparametric estimation of population average dose-response curves using entropy "
        "balancing weights for continuous exposures. Health Services and Outcomes Research "
        "Methodology 21."
    ),
    "Wang and Zubizarreta 2020": (
        "Minimal dispersion approximately balancing weights. Biometrika 107."
    ),
    "Wong and Chan 2018": (
        "Kernel-based covariate functional balancing for observational studies. Biometrika 105."
    ),
}


def cited(text: str) -> list[str]:
    """Return the entries for the works that a text cites."""
    return [f"{name}. {work}" for name, work in REFERENCES.items() if name in text]
