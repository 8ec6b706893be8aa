"""The report of a whole analysis, as a file and in a real browser."""

import datetime
import os
import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from html import unescape
from http.server import HTTPServer, SimpleHTTPRequestHandler

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib import pyplot
from sklearn.linear_model import Ridge

import mbpandas
from mbpandas.datasets import load_counties, load_lalonde, load_mgus
from mbpandas.report.document import page, sections
from tests.common import AWKWARD, FORMULA, ROOT, TOY, fit, lenient, refused, toy

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None
)
LALONDE, MGUS = load_lalonde(), load_mgus()
PANEL = {"outcome": "lemp", "unit": "countyreal", "time": "year"}


@pytest.fixture
def undrawn(monkeypatch):
    """Make each plot, but save the time that its pixels take."""

    def picture(draw, description):
        pyplot.close(draw())
        return "<img>"

    for module in page, sections:
        monkeypatch.setattr(module, "picture", picture)


def read(results, folder):
    return unescape(results.report(folder / "report.html").read_text(encoding="utf-8"))


def headings(text):
    return re.findall(r"<h2>(.*?)</h2>", text)


def test_a_fit_has_every_section_and_can_be_run_again(tmp_path, undrawn):
    df = LALONDE.assign(age=LALONDE.age.mask(LALONDE.index == 5))
    with lenient():
        res = fit(df, estimand="ATE", min_ess=100)
        text = read(res, tmp_path)
        again = eval(re.search(r"(?s)<pre>(.*)</pre>", text)[1])
    assert headings(text) == [
        *("Cautions", "Estimates", "Rows", "Balance", "Weights", "Overlap", "Formula check"),
        *("Sensitivity to hidden confounding", "Methods", "To run it again"),
    ]
    assert again.params.equals(res.params) and f"{res.effect:.1f}" in text
    assert all(text.index(c.text) < text.index("<h2>Estimates") for c in res.cautions)
    assert res.cautions and "missing values</td><td>1<" in text
    assert "Dai and Yan" in text and f"pandas {pd.__version__}" in text


def survival():
    weights = MGUS.mbal.fit("male ~ age")
    return weights.survival("months", "event", cause="death", censoring="age", data=MGUS)


KINDS = {
    "g-computation": lambda: (
        fit(LALONDE).regress("re78 ~ treat * married", LALONDE).effects(by="married")
    ),
    "Aalen-Johansen": survival,
    ".risk(60)": lambda: survival().risk(60),
    "Bucher": lambda: survival().cox().against(0.8, (0.64, 1)),
    "in the first imputation": lambda: mbpandas.pool([survival()] * 2),
    "Rubin": lambda: mbpandas.pool([fit(LALONDE)] * 2),
    ".bootstrap(20, seed=1)": lambda: fit(LALONDE).bootstrap(20, seed=1),
    "Chernozhukov": lambda: fit(LALONDE).sensitivity(),
    ".strata[1]": lambda: fit(LALONDE, "treat ~ age", by="married").strata[1],
    "target={'age': 30}": lambda: LALONDE.mbal.reweight("age", target={"age": 30}),
    "Callaway": lambda: load_counties().mbal.did("first_treat ~ lpop", **PANEL),
    ".event_study()": lambda: (
        load_counties().mbal.did("first_treat ~ 1", **PANEL).event_study()
    ),
    "Correlation after": lambda: LALONDE.mbal.dose("educ ~ age", outcome="re78"),
    "race = white": lambda: LALONDE.mbal.fit("race ~ age", outcome="re78"),
    "from_formula(": lambda: mbpandas.MahalanobisBalancing.from_formula(FORMULA, LALONDE).fit(
        estimand="ATT"
    ),
    "df.mbal.fit('treat ~ age'": lambda: fit(
        dd.from_pandas(LALONDE, npartitions=2), "treat ~ age"
    ),
    "mbpandas.monte_carlo('A', 3": lambda: mbpandas.monte_carlo("A", 3, seed=0),
    "60 least balanced of 70": lambda: toy(rows=400, columns=70).mbal.fit(
        "treat ~ . - y - s - g"
    ),
}


@pytest.mark.parametrize("phrase", KINDS)
def test_every_kind_of_result_has_a_report(phrase, tmp_path, undrawn):
    with lenient():
        text = read(KINDS[phrase](), tmp_path)
    assert phrase in text and headings(text)[:2] == ["Cautions", "Estimates"]
    assert "None" not in text.replace("None of the checks", "") and not pyplot.get_fignums()


def test_it_holds_no_row_of_the_data(tmp_path, undrawn):
    frame = toy().rename(index="person {}".format)
    frame.iloc[3, 0], weights = np.nan, list(1234.5 + frame.s)
    panel = load_counties().query("countyreal != 8001 or year == 2007")
    with lenient():
        res = frame.mbal.fit(
            "treat ~ x0", outcome="y", sample_weight=weights, target=frame.x1 > 0
        )
        text = read(res.estimate(frame.x2), tmp_path)
        text += read(panel.mbal.did("first_treat ~ lpop", **PANEL), tmp_path)
    assert "sample_weight=<120 values>" in text and "Left out 1 unit" in text
    assert not re.search(r"person|8001|123[456]\.\d{4}", text)


def test_a_failed_write_leaves_the_file_whole(tmp_path, undrawn, monkeypatch, clean):
    path = tmp_path / "report.html"
    path.write_text("earlier")

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        clean.report(path)
    with refused("must end in .html"):
        clean.report(tmp_path / "data.csv")
    with refused("no folder", error=FileNotFoundError):
        clean.report(tmp_path / "absent" / "report.html")
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(not (BROWSER or os.environ.get("CI")), reason="It needs Chromium.")
@pytest.mark.slow
def test_a_browser_finds_text_and_runs_and_fetches_nothing(tmp_path):
    script, image = "<script>document.title = 'ran'</script>", '"><img src=/a onerror=alert(1)>'
    names = {"x0": script, "x1": image, "x2": "</style></pre><link rel=stylesheet href=/b>"}
    frame = (
        toy().assign(kind=np.resize(AWKWARD, 120)).rename(columns=names | {"y": "</title><i>"})
    )
    frame["treat"] = frame.treat.map({0: "<iframe src=/c>", 1: "<!--"})
    options = {"treatment": "treat", "treated": "<!--", "outcome": "</title><i>"}
    res = frame.mbal.fit(covariates=[*names.values(), "kind"], **options)
    text = res.report(tmp_path / "report.html").read_text(encoding="utf-8")
    # The quoting must be enough, without the policy that backs it up.
    (tmp_path / "report.html").write_text(text.replace(page.POLICY, ""), encoding="utf-8")
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *details):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        flags = "headless disable-gpu no-first-run disable-background-networking disable-sync"
        flags += " disable-component-update dump-dom"
        flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [BROWSER, *(f"--{flag}" for flag in flags.split())]
        command += [f"--user-data-dir={tmp_path / 'profile'}"]
        address = f"http://127.0.0.1:{server.server_port}/report.html"
        found = subprocess.run(
            [*command, address], capture_output=True, timeout=120, check=True
        )
        server.shutdown()
    dom = found.stdout.decode()
    assert requests == ["/report.html"]
    assert "<title>Mahalanobis balancing: results</title>" in dom
    assert not re.search(r"<(script|iframe|i|b|!--)[ >]", dom)
    assert all(
        source.startswith("data:")
        for source in re.findall(r'<[^>]* (?:src|href)="([^"]*)', dom)
    )
    assert all(name in unescape(dom) for name in (*names.values(), *AWKWARD, "<iframe src=/c>"))


def paragraph(results, folder):
    return re.search(r"(?s)<h2>Methods(.*)<h2>", read(results, folder))[1]


def test_the_methods_say_what_was_done_and_no_more(tmp_path, undrawn):
    with lenient():
        time = paragraph(survival().time_lost(60), tmp_path)
        boot = paragraph(fit(LALONDE, method="ipw").bootstrap(20, seed=0), tmp_path)
        later = load_counties().mbal.did("first_treat ~ 1", control="not_yet", **PANEL)
        panel = paragraph(later, tmp_path)
    assert "time lost up to 60" in time and "hazard ratio" not in time
    assert "20 bootstrap" in boot and "influence" not in boot and "Dai" not in boot
    assert "not yet treated" in panel and "estimation of the weights" not in panel
    assert "the outcome lemp" in panel and "Journal of Econometrics 225" in panel


def test_the_calls_of_a_pooled_analysis_run(tmp_path, undrawn):
    imputed = [LALONDE.replace({"re74": {0: value}}) for value in (100, 900)]
    pooled = mbpandas.pool(
        fit(df, estimand="ATT").regress("re78 ~ treat + age", df) for df in imputed
    )
    calls = re.search(r"(?s)<pre>(.*)</pre>", read(pooled, tmp_path))[1]
    assert eval(calls).params.equals(pooled.params)


def test_a_stratum_counts_its_own_rows_and_a_lone_unit_shows_no_covariate(tmp_path, undrawn):
    counties = load_counties().query("first_treat != 2004 or countyreal == 17005")
    with lenient():
        text = read(fit(LALONDE, "treat ~ age", by="married").strata[1], tmp_path)
        panel = read(counties.mbal.did("first_treat ~ lpop", **PANEL), tmp_path)
    assert "255 rows where married = 1" in text and "or not used</td><td>359<" in text
    own = counties.query("first_treat == 2004").lpop.iloc[0]
    assert "SMD after" in panel and f"{own:.3f}"[:4] not in panel


def test_a_horizon_given_as_a_duration_is_written_out(tmp_path, undrawn):
    frame = toy().assign(event=1, time=pd.to_timedelta(np.arange(1, 121), unit="D"))
    curves = frame.mbal.fit("treat ~ x0").survival("time", "event", data=frame)
    text = read(curves.risk(datetime.timedelta(weeks=8)), tmp_path)
    assert "up to time 56 days" in text and ".risk(datetime.timedelta(days=56))" in text
    assert "angle brackets" not in text


@pytest.mark.parametrize("options", [{"augment": Ridge()}, {"method": "arb"}], ids=str)
def test_scikit_learn_has_its_version_where_it_was_used(options, tmp_path, undrawn):
    with lenient():
        text = read(toy().mbal.fit(TOY, outcome="y", **options), tmp_path)
    assert re.search(rf"patsy [\w.]+, scikit-learn {sklearn.__version__}\.<", text)


def test_dask_has_its_version_and_unused_packages_have_none(tmp_path, undrawn):
    text = read(dd.from_pandas(toy(), npartitions=1).mbal.fit("treat ~ x0"), tmp_path)
    assert f"dask {dask.__version__}" in text and "scikit-learn" not in text


def test_a_plot_does_not_depend_on_the_users_style(clean):
    plain = page.picture(clean.plot_weights, "")
    settings = {"savefig.transparent": True, "savefig.bbox": "tight", "text.usetex": True}
    settings |= {"font.family": ["serif", "No Such Font"], "font.size": 30}
    with pyplot.style.context(["dark_background", settings]):
        before = dict(pyplot.rcParams)
        is_same = page.picture(clean.plot_weights, "") == plain
        assert is_same and dict(pyplot.rcParams) == before


def test_the_users_font_supplies_letters_that_the_default_lacks():
    def draw():
        figure = pyplot.figure(figsize=(1, 1))
        figure.text(0, 0, "\N{SCRIPT SMALL G}\N{CIRCLED LATIN CAPITAL LETTER A}")
        return figure

    with pytest.warns(UserWarning, match="missing from"):
        boxes = page.picture(draw, "")
    with pyplot.rc_context({"font.family": "STIXGeneral"}):
        assert page.picture(draw, "") != boxes


def test_a_read_only_file_is_kept(tmp_path, undrawn):
    res, path = toy().mbal.fit("treat ~ x0"), tmp_path / "report.html"
    path.write_text("signed off")
    path.chmod(0o444)
    with refused("report.html", "read-only", error=PermissionError):
        res.report(path)
    assert path.read_text() == "signed off" and list(tmp_path.iterdir()) == [path]
    path.chmod(0o644)
    assert "<h2>Methods" in read(res, tmp_path)


@pytest.mark.slow
def test_a_notebook_still_shows_plots_after_a_report(tmp_path):
    cell = (
        "import matplotlib, mbpandas.datasets\n"
        "mbpandas.datasets.load_lalonde().mbal.fit('treat ~ age').report('report.html')\n"
        "print('Plots are shown:', matplotlib.is_interactive())"
    )
    inline = {
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
        "PYTHONPATH": str(ROOT),
    }
    found = subprocess.run(
        [sys.executable, "-m", "IPython", "--quick", "-c", cell],
        cwd=tmp_path,
        env=os.environ | inline | {"IPYTHONDIR": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "Plots are shown: True" in found.stdout
