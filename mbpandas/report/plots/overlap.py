"""The arms along the linear discriminant, before and after weighting."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.fitting.fit import Fit
from mbpandas.inference.augmentation.ridge import regress
from mbpandas.report.plots import canvas
from mbpandas.weighting.imbalance import arm_gaps, gap_contrasts


def plot_overlap(fit: Fit) -> Any:
    """Draw each arm's histogram of the score, with the target's mean at 0."""
    plain = fit.weighting.plain
    points, arms = plain.all_points(), range(len(plain.arms))
    before = np.concatenate([plain.shares(arm) for arm in arms])
    gaps = gap_contrasts(arm_gaps(plain, before))
    fitted = regress(points, before / len(arms), before)
    # A ridge keeps many columns from parting the arms by chance.
    penalty = max(len(plain.scale) / len(before), 1e-3) * (fitted.unit or 1.0)
    scores = points.scores(fitted.solved(penalty, -gaps[np.linalg.norm(gaps, axis=1).argmax()]))
    scores /= scores.std() or 1.0
    edges = np.histogram_bin_edges(np.append(np.quantile(scores, [0.001, 0.999]), 0), 30)
    scores, handles = scores.clip(edges[0], edges[-1]), []
    panels = canvas.panels(2, 4.4)
    for ax, weights, stage in zip(
        panels, (before, fit.weighting.weights), ("before", "after"), strict=True
    ):
        for arm, label in enumerate(canvas.arm_labels(fit.design)):
            rows, colour = plain.arms[arm], canvas.look(arm)[0]
            shares = np.histogram(scores[rows], edges, weights=weights[rows])[0]
            ax.stairs(shares, edges, fill=True, color=colour, alpha=0.2)
            style = {"color": colour, "ls": ("-", "--", "-.", ":")[arm % 4], "label": label}
            handles.append(ax.stairs(shares, edges, **style))
        handles.append(ax.axvline(0, color=canvas.GUIDE, lw=0.8, label="The target's mean"))
        ax.set_ylabel(f"Share, {stage}")
    panels[1].set_xlabel("Score, in standard deviations")
    return canvas.finish(panels[0], "", "Share, before", handles[: len(arms) + 1], 3)
