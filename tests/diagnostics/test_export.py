import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from support import SLOW

import il7jax
from il7jax._report.text_tables import latex, markdown

pytestmark = SLOW

AWKWARD = pd.DataFrame({"mu_q": [0.5, np.nan]}, pd.Index(["[a|b] <i>", "50% & $x$\\"], name="id"))


def test_an_export_has_each_table_and_figure_in_each_format(line_fit, cli, tmp_path):
    line_fit.save(tmp_path / "run")
    assert cli("export", tmp_path / "run", "--out", tmp_path / "out").status == 0
    for kind, start in (("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")):
        assert (tmp_path / f"out/correlations.{kind}").read_bytes().startswith(start)
    for kind, start in (("md", "| parameter |"), ("tex", "\\begin{tabular}")):
        assert (tmp_path / f"out/estimates.{kind}").read_text(encoding="utf-8").startswith(start)


def test_the_table_of_estimates_has_the_papers_columns(cycle_fit, tmp_path):
    cycle_fit.save(tmp_path / "run", data=False)
    il7jax.export(tmp_path / "run", tmp_path / "out", formats="csv")
    table, rho = pd.read_csv(tmp_path / "out/estimates.csv", index_col=0), cycle_fit.parameters.loc["rho"]
    expected = [0, 1, np.log(rho["estimate"]), rho["sd"] / rho["estimate"], rho["estimate"], rho["sd"]]
    assert table.loc["rho", "prior_mean":"sd"].tolist() == pytest.approx(expected, rel=1e-12)
    assert table.loc["sigma_cd4", "prior_mean":"posterior_sd"].isna().all()
    assert "'" not in (tmp_path / "out/estimates.csv").read_text(encoding="utf-8")
    assert {path.suffix for path in (tmp_path / "out").iterdir()} == {".csv", ".json"}


def test_text_stays_text_in_markdown():
    assert markdown(AWKWARD, synthetic=True).splitlines() == [
        "| id | mu_q |",
        "| --- | ---: |",
        r"| \[a\|b\] \<i\> | 0.5 |",
        r"| 50% \& \$x\$\\ | - |",
        "",
        "Synthetic data.",
    ]


def test_text_stays_text_in_latex():
    assert [line for line in latex(AWKWARD, synthetic=False).splitlines() if line.endswith(r"\\")] == [
        r"id & mu\_q \\",
        r"{[}a\textbar{}b] \textless{}i\textgreater{} & 0.5 \\",
        r"50\% \& \$x\$\textbackslash  & - \\",
    ]


def test_decimal_points_line_up():
    rows = latex(pd.DataFrame({"x": [360.0, 0.25, 1.5]}), synthetic=False).splitlines()[4:7]
    assert rows == [r"360\phantom{.}\phantom{0}\phantom{0} \\", r"0.25 \\", r"1.5\phantom{0} \\"]


def test_every_latex_table_compiles_and_fits_an_a4_page(cycle_fit, tmp_path):
    if shutil.which("pdflatex") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("pdfLaTeX is not installed.")
    il7jax.export(cycle_fit, tmp_path / "out", formats="tex", fixed_dosing=True)
    awkward = {
        "αβγδεζηθικλμνξοπρςστυφχψω": ["ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ"],
        "µ₍Q₎ ≤ é": ["many words " * 30],
        "W" * 60: [1],
    }
    (tmp_path / "out/awkward.tex").write_text(latex(pd.DataFrame(awkward), synthetic=False), encoding="utf-8")
    (tmp_path / "out/signs.tex").write_text(latex(AWKWARD, synthetic=False), encoding="utf-8")
    tables = sorted((tmp_path / "out").glob("*.tex"))
    body = "\n\n".join(rf"\input{{out/{table.name}}}" for table in tables)
    preamble = r"\documentclass[a4paper]{article}\usepackage{booktabs,longtable}"
    (tmp_path / "all.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert len(tables) == 13 and ran.returncode == 0, ran.stdout[-2000:]
    assert [line for line in ran.stdout.splitlines() if line.startswith("Overfull")] == []
    assert r"$\mu$\textsubscript{Q}" in (tmp_path / "out/estimates.tex").read_text(encoding="utf-8")
