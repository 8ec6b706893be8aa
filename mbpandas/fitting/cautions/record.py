"""A caution, and the warning that some kinds of them also raise."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from mbpandas.errors import BalanceWarning, DataWarning, warn

# As a warning, these kinds are a DataWarning, and all others a BalanceWarning.
DATA_WARNING_KINDS = ("constant_outcome", "determined_outcome", "impossible_balance")

# A fit that is unadjusted by request is told what that means, and not to use another method.
REPORT_AS_UNADJUSTED = (
    "The fit is unadjusted, as requested, so report it as a comparison of groups that differ, "
    "and not as the effect of the treatment."
)


@dataclass(frozen=True, repr=False)
class Caution:
    """A reason to doubt a result. It prints as its text.

    Attributes
    ----------
    kind : str
        A short name that does not depend on the wording, such as ``"imbalance"``.
    text : str
        The whole message: what was found, and then the remedy.
    remedy : str
        What to do about it.
    """

    kind: str
    text: str
    remedy: str

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<Caution {self.kind}: {self.text}>"


class AugmentCaution(Caution):
    """A caution that has ``augment=True`` among its remedies."""


def caution(kind: str, finding: str, remedy: str, advises_augment: bool = False) -> Caution:
    """Return the caution that states a finding and then its remedy."""
    caution_class = AugmentCaution if advises_augment else Caution
    return caution_class(kind, f"{finding} {remedy}", remedy)


def present(cautions: Iterable[Caution | None]) -> list[Caution]:
    """Return the cautions that some checks found, each once."""
    return [caution for caution in dict.fromkeys(cautions) if caution is not None]


def warn_of(cautions: Iterable[Caution | None]) -> None:
    """Raise each caution as a warning."""
    for caution in present(cautions):
        category = DataWarning if caution.kind in DATA_WARNING_KINDS else BalanceWarning
        warn(caution.text, category)
