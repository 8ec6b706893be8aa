"""Size limits, checked before anything large is allocated."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mbpandas.errors import BalancingError, check_count


@dataclass(frozen=True)
class Limits:
    """The largest problem that a fit accepts.

    Parameters
    ----------
    max_columns : int, default 20,000
        The most columns in the basis, and the most terms in an expanded formula.
    max_bytes : int, default 8 GiB
        The most memory for the basis, at 8 bytes per value.
    max_formula_length : int, default 500,000
        The most characters in a formula.
    """

    max_columns: int = 20_000
    max_bytes: int = 8 * 2**30
    max_formula_length: int = 500_000


_limits = Limits()


@dataclass(frozen=True)
class _Restore:
    previous: Limits

    def __enter__(self) -> Limits:
        return _limits

    def __exit__(self, *exception: object) -> None:
        global _limits
        _limits = self.previous


def get_limits() -> Limits:
    """Return the size limits now in force.

    Returns
    -------
    Limits
    """
    return _limits


def set_limits(
    *,
    max_columns: int | None = None,
    max_bytes: int | None = None,
    max_formula_length: int | None = None,
) -> _Restore:
    """Change the size limits for this process, or for one ``with`` block.

    Parameters
    ----------
    max_columns, max_bytes, max_formula_length : int, optional
        See `Limits`. A limit that is not given keeps its value.

    Returns
    -------
    context manager
        Restores the earlier limits on exit.
    """
    global _limits
    requested = {
        "max_columns": max_columns,
        "max_bytes": max_bytes,
        "max_formula_length": max_formula_length,
    }
    changes = {
        name: check_count(name, limit) for name, limit in requested.items() if limit is not None
    }
    previous = _limits
    _limits = replace(previous, **changes)
    return _Restore(previous)


def check_size(what: str, columns: int, rows: int = 0, at_least: bool = False) -> None:
    """Refuse a matrix that would exceed the limits."""
    if columns > _limits.max_columns:
        count = f"at least {columns:,}" if at_least else f"{columns:,}"
        raise BalancingError(
            f"{what} would have {count} columns, past the limit of "
            f"{_limits.max_columns:,}. Ask for fewer, or raise the limit with "
            "mbpandas.set_limits(max_columns=...)."
        )
    if 8 * rows * columns > _limits.max_bytes:
        raise BalancingError(
            f"{what} would have {rows:,} rows and {columns:,} columns and take "
            f"{8 * rows * columns / 2**30:.3g} GiB of memory, past the limit of "
            f"{_limits.max_bytes / 2**30:.3g} GiB. Ask for fewer columns, or raise "
            "the limit with mbpandas.set_limits(max_bytes=...)."
        )


def check_repeats(name: str, count: int, bytes_per_repeat: int) -> None:
    """Refuse ``count`` repetitions if they would exceed the memory limit."""
    total_bytes = count * bytes_per_repeat
    if total_bytes > _limits.max_bytes:
        raise BalancingError(
            f"{name}={count:,} would take about {total_bytes / 2**30:,.0f} GiB of memory, "
            f"past the limit of {_limits.max_bytes / 2**30:.3g} GiB. A few thousand are "
            "plenty; or raise the limit with mbpandas.set_limits(max_bytes=...)."
        )
