"""Small results folders with awkward names, and what the tests of tables and pages share."""

import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import copjm
from copjm.config.loading import parse_config
from copjm.report.publishing import summarize
from copjm.store.folder import Folder

NAMES = ["<script>", "a_b & 50%", "=cmd", "$x$", "a|b", r"\input{x}"]
PBC = Path(copjm.__file__).parent / "templates" / "pbc.csv"
needs_latex = pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX")


def study_config(**changes):
    return {
        "model": {"longitudinal": "y ~ time + x1 + x2 + cat", "survival": "~ x1 + x2 + cat"},
        "simulation": {
            "seed": 1,
            "replicates": 3,
            "subjects": 150,
            "covariates": {
                "x1": {"bernoulli": 0.5},
                "x2": {"bernoulli": 0.5},
                "cat": {"categorical": {"a": 0.3, "b": 0.3, "c": 0.4}},
            },
            "truth": {
                "longitudinal": {"Intercept": 10, "time": -0.5, "x1": 1, "x2": 0.5, "cat[T.b]": 0.5, "cat[T.c]": 1},
                "survival": {"x1": -2, "x2": -1, "cat[T.b]": -1.5, "cat[T.c]": -2},
                "D": [[2, -0.1], [-0.1, 0.2]],
                "sigma": 2,
                "gamma": -0.5,
                "hazard": 1,
            },
            "censoring": {"end": 11},
            "scenarios": {NAMES[0]: {"visits": {"every": 1, "until": 10}}},
            "cases": {NAMES[1]: {"tau": 0.5}},
            "copulas": {NAMES[2]: {"family": "gaussian"}},
        },
        "candidates": {
            NAMES[3]: {"family": "gaussian"},
            NAMES[4]: {"family": "t", "df": 4},
            NAMES[5]: {"family": "independence", "longitudinal": "y ~ time + x2 + cat"},
        },
        "prediction": {
            "landmarks": [1, 2],
            "window": 1,
            "replicates": 3,
            "method": "first-order",
            "next_visit": "never",
            "weights": "model",
        },
    } | changes


def analysis_config(folder, **changes):
    """Age is in units that make its coefficients tiny, and the file has a title for the reader to remark on."""
    table = pd.read_csv(PBC).assign(age=lambda table: table["age"] * 1e5)
    path = folder / "trial.csv"
    path.write_text("An export\n" + table.to_csv(index=False))
    return {
        "data": {"file": str(path), "end": "years", "events": ["dead", "transplant"]},
        "model": {"longitudinal": "log(bili) ~ bs(time, df=3) + drug + age", "survival": "~ drug + age"},
        "candidates": {
            NAMES[0]: {"family": "independence"},
            NAMES[1]: {"family": "gaussian"},
            NAMES[4]: {"family": "t", "df": 8},
            NAMES[5]: {"family": "gaussian", "tau": {"basis": 6, "penalty": "auto"}},
        },
        "prediction": {
            "landmarks": [2, 4],
            "window": 1,
            "bootstrap": 40,
            "validation": "apparent",
            "method": "first-order",
            "next_visit": "never",
        },
        "fit": {"nodes": 5, "standard_errors": "sandwich"},
    } | changes


def fitted(config, out):
    return copjm.run(config, out=out, jobs=1, figures=False)


def unfitted(config, out):
    folder = Folder(out)
    folder.admit(parse_config(config))
    return summarize(folder)


def compiled(latex, folder):
    """The text of the PDF, after checking that nothing ran off the page."""
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (folder / "paper.tex").write_text(f"{preamble}\n{latex}\\end{{document}}\n", encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]
    assert "Overfull" not in run.stdout
    assert "Float too large" not in run.stdout
    return text_of(folder / "paper.pdf")


def text_of(pdf):
    return subprocess.run(["pdftotext", "-layout", pdf, "-"], capture_output=True, text=True, check=True).stdout
