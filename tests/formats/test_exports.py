"""Names and labels stay text in every format."""

import csv
import io
import re
from html.parser import HTMLParser

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas.formats import escape
from tests.common import AWKWARD, toy

CONTROL, TREATED, OUTCOME = "-a<i>", "@b|$c$", "=y&z"


@pytest.fixture(scope="module")
def reports():
    """Each report, with the awkward text that it must show."""
    frame = toy(rows=300, columns=len(AWKWARD), shift=0.1)
    frame = frame.rename(
        columns={f"x{j}": name for j, name in enumerate(AWKWARD)} | {"y": OUTCOME}
    )
    frame["treat"] = frame["treat"].map({0: CONTROL, 1: TREATED})
    spec = {"treatment": "treat", "covariates": AWKWARD, "outcome": OUTCOME, "treated": TREATED}
    res = frame.mbal.fit(**spec)
    return [
        (res.summary(), [OUTCOME, f"{TREATED} / {CONTROL}"]),
        (res.bootstrap(20, seed=0).summary(), [OUTCOME]),
        (res.balance_table(), AWKWARD),
        (frame.mbal.compare(**spec, methods=dict.fromkeys(AWKWARD, {})), AWKWARD),  # noqa: RUF024
    ]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_text(reports):
    for report, names in reports:
        assert all(name in report.as_text() for name in names)
        assert str(report) == report.as_text()


def test_html(reports):
    for report, names in reports:
        page = Page(report._repr_html_())
        assert page.tags <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
        assert set(names) <= set(page.texts)


def test_markdown(reports):
    for report, names in reports:
        text, cells = report.as_markdown(), set()
        for block in text.split("\n\n"):
            rows = [
                re.findall(r"((?:\\.|[^\\|])*)\|", line[1:])
                for line in block.splitlines()
                if line[0] == "|"
            ]
            assert len(set(map(len, rows))) <= 1
            cells |= {
                "".join(Page(re.sub(r"\\(.)", r"\1", c.strip())).texts)
                for row in rows
                for c in row
            }
        assert set(names) <= cells and "<" not in text


def test_csv(reports):
    for report, names in reports:
        cells = {cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row}
        assert set(names) <= {cell.removeprefix("'") for cell in cells}
        assert not [cell for cell in cells if re.match(r"[=+@]|-\D", cell)]


def test_csv_keeps_every_digit(clean):
    table = clean.balance_table()
    assert_allclose(pd.read_csv(io.StringIO(table.as_csv()), index_col=0), table, rtol=1e-12)
    assert repr(clean.effect) in clean.summary().as_csv()


@pytest.mark.parametrize("longtable", [False, True])
def test_latex(reports, longtable):
    for report, names in reports:
        text = report.as_latex(longtable=longtable)
        assert r"\toprule" in text and all(escape.latex(name) in text for name in names)
        bare = re.sub(r"\\[^a-zA-Z]", "", text.partition("\n")[2])  # Less the opening comment.
        assert not set("%#_<>|") & set(bare)
        assert bare.count("{") == bare.count("}") and bare.count("$") % 2 == 0


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("<b>&", r"\textless{}b\textgreater{}\&"),
        ("100%_$x$", r"100\%\_\$x\$"),
        ("a|b\\c", r"a\textbar{}b\textbackslash{}c"),
        ("[a]*^~", r"{[}a{]}{*}\textasciicircum{}\textasciitilde{}"),
        ("âge δ Δ ≥\n--", r"\^{a}ge $\delta$ $\Delta$ $\geq$ -{}-"),
        ("年", "{[}U+5E74{]}"),
    ],
)
def test_latex_escapes(name, expected):
    assert escape.latex(name) == expected
