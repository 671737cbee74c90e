import numpy as np
import pandas as pd
import pytest
from support import SLOW

import il7jax
from il7jax._report.export import latex, markdown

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
    expected = [0, 0.25, np.log(rho["estimate"]), rho["sd"] / rho["estimate"], rho["estimate"], rho["sd"]]
    assert table.loc["rho", "prior_mean":"sd"].tolist() == pytest.approx(expected, rel=1e-12)
    assert table.loc["sigma_cd4", "prior_mean":"posterior_sd"].isna().all()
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
