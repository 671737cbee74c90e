"""The report, in a browser and for fits that lack something."""

import json
import os
import shutil

import linear_gaussian
import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, line_table
from playwright.sync_api import sync_playwright
from support import SLOW

import il7jax

pytestmark = SLOW

MARKUP = '<img src=x onerror="alert(1)">$\\x$'
SCRIPTED_SVG = (
    '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" onload="console.error(1)">'
    '<script>console.error(2)</script><image href="other.png"/></svg>'
)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The report of a fit with markup in its ids, its covariates and a result saved beside it."""
    folder, example = tmp_path_factory.mktemp("report") / "run", il7jax.example()
    table = example.only(example.patients[::4]).to_frame()
    number = table["id"].str[-3:].astype(int)
    table = table.assign(id=table["id"] + MARKUP, **{"age <b>": 20 + number % 41, "site": number % 3 * 1.0})
    table["site"] = table["site"].map({0: MARKUP, 1: "north", 2: "south"})
    fit = il7jax.fit(table, "cycle", fix={"beta_cycle": -0.15})
    fit.save(folder)
    il7jax.diagnose(fit).save(folder / "checks & <i>more")
    (folder / "checks & <i>more" / "figure.svg").write_text(SCRIPTED_SVG)
    il7jax.protocols(fit, protocols="A").save(folder / "protocols")
    (folder / "broken").mkdir()
    (folder / "broken" / "result.json").write_text('{"format_version": 1, "kind": "profile", "shown": 3}')
    return il7jax.report(folder, folder.parent / "report.html", patients=3), fit


@pytest.fixture
def page():
    if (browser := shutil.which("chromium")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed.")
    with sync_playwright() as playwright:
        # Offline, so that a request would be seen and still go nowhere.
        yield playwright.chromium.launch(executable_path=browser).new_page(offline=True)


def test_the_report_works_offline_and_keeps_markup_as_text(written, page):
    (report, fit), complaints, requests = written, [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: complaints.append(happened))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(f"file://{report.out}")

    assert [url for url in requests if not url.startswith("data:")] == [f"file://{report.out}"]
    assert not complaints
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert len(widths) == len(report.parts) == 16
    assert min(widths) > 0
    assert page.locator("script, svg, i").count() == 0
    assert MARKUP in page.inner_text("#saved")

    sections = page.eval_on_selector_all("section", "all => all.map(section => section.id)")
    assert sections == ["verdict", "model", "estimates", "checks", "patients", "saved", "basis", "repeat"]
    assert page.inner_text("#verdict h2") == "What was found"
    assert "broken: this saved result is damaged" in page.inner_text("#missing")
    assert "synthetic" in page.inner_text("body > p")
    row = page.locator("#estimates tr", has_text="λ").first.locator("td").all_inner_texts()
    assert float(row[1]) == pytest.approx(fit.parameters.loc["lambda", "estimate"], rel=1e-3)
    row = page.locator("#basis tr", has_text="λ").first.locator("td").all_inner_texts()
    assert [text.strip() for text in row[:4]] == ["λ", "log", "1", "4"]
    factor = np.exp(fit.parameters.loc["beta_pi_1", ["estimate", "lower", "upper"]].astype(float) * 2**0.25)
    assert "by {:.2f} (95% interval {:.2f} to {:.2f}) after the first".format(*factor) in page.inner_text("#effects")
    injections = il7jax.protocols(fit, protocols="A").table.loc["A", "injections"]
    assert f"protocol A takes {injections:g} injections" in page.inner_text("#effects")
    assert "--" not in page.inner_text("body")
    assert "mu_q" not in page.inner_text("#estimates")
    assert page.inner_text("pre") == "il7jax.fit(data, 'cycle', fix={'beta_cycle': -0.15})"

    # The width of A4 inside the margins.
    page.set_viewport_size({"width": 680, "height": 900})
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= 680


@pytest.mark.parametrize(("data", "lack"), [(True, "Name the model too"), (False, "saved without its data")])
def test_a_report_says_what_a_saved_fit_lacks(line_fit, cli, tmp_path, data, lack):
    line_fit.save(tmp_path / "run", data=data)
    named = [] if data else ["--model", f"{linear_gaussian.__file__}:LINE"]
    ran = cli("report", tmp_path / "run", "--out", tmp_path / "r.html", "--json", *named)
    assert ran.status == 0
    assert ran.json["parts"] == ["random-effects", "prior-posterior", "correlations", "influence", "convergence"]
    assert lack in ran.json["missing"][0]
    assert lack in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_report_of_an_unfinished_fit_says_so_first(tmp_path):
    with pytest.warns(RuntimeWarning):
        fit = il7jax.fit(line_table(), LINE, max_iterations=1)
    report = il7jax.report(fit, tmp_path / "r.html", patients=0)
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert text.index("DID NOT CONVERGE") < text.index("<table")
    assert [line.partition(":")[0] for line in report.missing] == [
        "Correlations of the estimates",
        "Influence of single patients",
    ]


def test_diagnose_prints_one_object_and_saves_every_row(cycle_fit, cli, tmp_path):
    few = cycle_fit.cohort.only(cycle_fit.cohort.patients[:5])
    few.to_frame().to_csv(tmp_path / "few.csv", index=False)
    ran = cli("diagnose", "paper", "--data", tmp_path / "few.csv", "--json", "--out", tmp_path / "checks")
    assert (ran.status, ran.json["misfit"], ran.json["data"]["patients"]) == (0, False, 5)
    assert len(pd.read_csv(tmp_path / "checks/table.csv")) == len(few.observations)
    assert json.loads((tmp_path / "checks/result.json").read_text())["result"] == ran.json


def test_bad_arguments_are_refused_and_nothing_is_replaced(line_fit, cli, tmp_path):
    run, old = tmp_path / "run", tmp_path / "old.html"
    line_fit.save(run)
    old.write_text("mine")
    for status, *arguments in (
        (3, "report", run, "--out", old),
        (2, "report", run, "--out", run / "fit.json", "--overwrite"),
        (2, "report", tmp_path / "nowhere", "--out", tmp_path / "new.html"),
        (2, "report", run, "--out", tmp_path / "new.html", "--patients", -1),
        (2, "report", run, "--out", tmp_path / "new.html", "--seed", -1),
        (2, "report", run, "--out", tmp_path / "new.html", "--device", "abacus"),
        (2, "export", run, "--out", run, "--overwrite"),
        (2, "export", run, "--out", tmp_path / "new", "--format", "docx"),
        (2, "diagnose", run),
    ):
        assert cli(*arguments).status == status, arguments
    assert old.read_text() == "mine"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.html", "run"]
    assert il7jax.load(run).loglik == line_fit.loglik
