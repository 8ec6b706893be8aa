"""What summaries and errors say where there are competing events."""

import numpy as np

import mbpandas
from tests.common import lenient, refused, toy

FRAME = toy().assign(status=np.resize([0, 2, 2, 1, 3], 120))
WEIGHTS = FRAME.mbal.fit("treat ~ x0")


def test_competing_events_are_counted_beside_their_codes():
    one = WEIGHTS.survival(FRAME.s, FRAME.status.replace(3, 0), cause=2)
    two = WEIGHTS.survival(FRAME.s, FRAME.status, cause=2)
    for found, count, codes in (one, 24, "1"), (two, 48, "one of 1, 3"):
        note = f"Competing events: {count} in the whole follow-up, where status is {codes}."
        for results in found, found.risk(1), mbpandas.pool([found] * 2):
            assert note in " ".join(results.summary().notes)


def test_without_a_hazard_ratio_the_advice_is_for_the_cause_of_interest():
    status = FRAME.status.mask((FRAME.status == 2) & (FRAME.treat == 1), 0)
    found = WEIGHTS.survival(FRAME.s, status, cause=2)
    remedy = "risk() and time_lost() still compare the arms."
    (caution,) = (caution for caution in found.cautions if caution.kind == "no_hazard_ratio")
    assert caution.remedy == remedy and caution.text.endswith(remedy)
    assert "rmst" not in str(found.summary())
    for call in found.hazard_ratio, lambda: found.cox("x1", FRAME):
        with refused("no finite estimate", remedy):
            call()
    with refused("Use cox(), risk(t) or time_lost(t)."):
        _ = found.params
    with lenient():
        assert found.risk(1.5).params["POM1"] == 0 and found.time_lost(1.5).effect < 0
