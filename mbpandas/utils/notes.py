"""Notes, facts and sentences with typed fields, so that no code has to read their words."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass


class Note(str):
    """A paragraph under a summary. Plain text serves where neither field is needed."""

    is_caution: bool
    anonymous: str  # the same without values from the data, for a report that is passed on

    def __new__(
        cls, text: str, *, is_caution: bool = False, anonymous: str | None = None
    ) -> Note:
        note = super().__new__(cls, text)
        note.is_caution = is_caution
        note.anonymous = text if anonymous is None else anonymous
        return note


def is_caution(note: str) -> bool:
    """Tell whether a note gives a caution."""
    return isinstance(note, Note) and note.is_caution


def anonymous(note: str) -> str:
    """Return a note without the values that it quotes from the data."""
    return note.anonymous if isinstance(note, Note) else note


def after_cautions(notes: Iterable[str], first: str) -> list[str]:
    """Return the notes with one more, ahead of all but the cautions."""
    return sorted([first, *notes], key=lambda note: not is_caution(note))


@dataclass(frozen=True)
class Fact:
    """A line at the head of a summary."""

    title: str
    value: str | int
    # Results that are pooled must agree in the user's choices, but not in what the data gave.
    is_choice: bool = True

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else f"{self.value:,}"


@dataclass(frozen=True)
class Reason:
    """Why a standard error is larger than the plain sandwich's."""

    kind: str
    clause: str  # completes "The default is larger because"


@dataclass(frozen=True)
class Source:
    """A work that a report cites."""

    citation: str  # the authors and the year
    work: str


@dataclass(frozen=True)
class Sentence:
    """A sentence of a report's paragraph on the methods."""

    text: str
    sources: tuple[Source, ...] = ()


def citing(statement: str, *sources: Source) -> Sentence:
    """Return a sentence that ends in its citations."""
    citations = "; ".join(source.citation for source in sources)
    return Sentence(f"{statement} ({citations}).", sources)
