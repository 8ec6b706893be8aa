"""Let a message point to the call that the user needs, though the core knows no study."""

from __future__ import annotations

from typing import Literal, TypeAlias

Need: TypeAlias = Literal["numeric treatment", "offset"]

_OFFERS: set[tuple[Need, str]] = set()


def offer(need: Need, call: str) -> None:
    """Record that a call meets a need. A study does so once, when it is imported."""
    _OFFERS.add((need, call))


def calls_for(need: Need) -> str:
    """Name the calls that meet a need, or return "" if there is none."""
    return " or ".join(sorted(call for met, call in _OFFERS if met == need))
