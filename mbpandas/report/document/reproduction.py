"""What is needed to run an analysis again."""

from __future__ import annotations

import platform
import sys
from importlib import import_module, metadata
from textwrap import indent

from mbpandas.fitting.fit import Fit
from mbpandas.report.document.page import Section, code, paragraph
from mbpandas.utils.steps import Step
from mbpandas.weighting.methods.catalogue import METHODS

PACKAGES = "mbpandas", "numpy", "pandas", "scipy", "statsmodels", "patsy"
# These packages are installed under another name than they are imported by.
INSTALLED_AS = {"sklearn": "scikit-learn"}


def optional_packages(fit: Fit) -> set[str]:
    """Return the packages that a fit's method, or its kind of frame, brings in."""
    uses_lasso = METHODS[fit.options.settings.method].lasso and fit.has_outcome
    is_used = {"sklearn": uses_lasso, "dask": not fit.in_memory}
    return {package for package, used in is_used.items() if used}


def reproduction(steps: tuple[Step, ...], packages: set[str]) -> Section:
    """List the calls, with every option that is not a default, and the versions."""
    versions = [f"{name} {import_module(name).__version__}" for name in PACKAGES]
    further = packages.union(*(step.packages for step in steps))
    further -= {*PACKAGES, *sys.stdlib_module_names, "__main__"}
    versions += filter(None, map(_with_version, sorted(further)))
    blocks = [paragraph(f"Python {platform.python_version()}, {', '.join(versions)}.")]
    if steps:
        text = _expression(steps)
        blocks = [code(text), paragraph(_note(steps), "note"), *blocks]
    return Section("To run it again", blocks)


def _with_version(package: str) -> str | None:
    """Name a package and its version. The user's own module may have none."""
    name = INSTALLED_AS.get(package, package)
    try:
        version = getattr(sys.modules.get(package), "__version__", None) or metadata.version(
            name
        )
    except metadata.PackageNotFoundError:
        return None
    return f"{name} {version}"


def _expression(steps: tuple[Step, ...]) -> str:
    calls: list[str] = []
    for step in steps:
        if step.name == "pool":
            loop = indent("\n".join([*calls, "for df in imputed"]), "    ")
            calls = [f"{step.text}(\n{loop}\n)"]
        else:
            calls.append(step.text)
    if len(calls) == 1:
        return calls[0]
    chain = indent("\n".join(calls), "    ")
    return f"(\n{chain}\n)"


def _note(steps: tuple[Step, ...]) -> str:
    sentences = ["Options that are not listed have their defaults."]
    if steps[0].name != "monte_carlo":
        sentences.append("df is the data frame, which is not in this file.")
    if any(step.omits_data for step in steps):
        sentences.append(
            "Other data are only described, in angle brackets. Any arithmetic or comparison "
            "that produced them is not shown."
        )
    random_steps = [step for step in steps if step.name in ("bootstrap", "monte_carlo")]
    if any("seed" not in step.arguments for step in random_steps):
        sentences.append("No seed was given, so the random draws will differ.")
    return " ".join(sentences)
