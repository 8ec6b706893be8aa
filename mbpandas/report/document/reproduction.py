"""What is needed to run an analysis again."""

from __future__ import annotations

import platform
from importlib import import_module
from textwrap import indent

from mbpandas.report.document.page import Section, code, paragraph
from mbpandas.utils.steps import Step

PACKAGES = "mbpandas", "numpy", "pandas", "scipy", "statsmodels", "patsy"


def reproduction(steps: tuple[Step, ...]) -> Section:
    """List the calls, with every option that is not a default, and the versions."""
    versions = ", ".join(f"{name} {import_module(name).__version__}" for name in PACKAGES)
    blocks = [paragraph(f"Python {platform.python_version()}, {versions}.")]
    if steps:
        text = _expression(steps)
        blocks = [code(text), paragraph(_note(steps), "note"), *blocks]
    return Section("To run it again", blocks)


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
