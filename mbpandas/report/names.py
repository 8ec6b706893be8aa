"""How reports refer to the arms and the target."""

from __future__ import annotations

from mbpandas.design.design import Design, arm_titles
from mbpandas.errors import counted


def arm_headers(design: Design) -> list[str]:
    """Return the short forms that follow 'Mean' or 'ESS' in a header."""
    labels = design.arms.labels
    if len(labels) > 2:
        return [f" {label}" for label in labels]
    return [" 0", " 1"] if len(labels) == 2 else [""]


def arm_key(design: Design) -> list[str]:
    """Return the note that explains 0 and 1 in headers, if there are two arms."""
    if len(design.arms.labels) != 2:
        return []
    control, treated = arm_titles(design)
    return [f"0 is the control arm ({control}) and 1 the treated arm ({treated})."]


def target_title(design: Design, focal: int | None) -> str:
    """Describe the population that the weights aim at."""
    sample = design.sample
    if design.wording.target:
        return design.wording.target
    if design.estimand_picks_target and (attrition := design.attrition):
        group = "all rows" if attrition.focal is None else arm_titles(design)[attrition.focal]
        return f"{group}, observed or not"
    if sample.external is not None:
        if sample.external.means_only:
            return "given means"
        rows = counted(len(sample.external.sample_weight), "row")
        kind = "a subgroup" if sample.external.shared else "another frame"
        return f"{kind}, {rows}"
    if sample.tilt is not None:
        return "where the arms overlap"
    if sample.subgroup is not None:
        return f"a subgroup, {counted(int(sample.subgroup.sum()), 'row')}"
    return "all rows" if focal is None else arm_titles(design)[focal]


def cluster_title(design: Design) -> str:
    """Name the one or two columns that cluster the rows."""
    return " and ".join(
        design.roles[role] for role in ("cluster", "crossed") if role in design.roles
    )
