import base64
import html
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd
import pytest
import yaml

from copjm.config.loading import parse_config
from copjm.errors import ResultsError
from copjm.parallel import Workers
from copjm.report.figures import charts, drawing
from copjm.report.publishing import publish
from copjm.store.folder import Folder
from tests.report.published import NAMES, analysis_config, fitted, study_config, text_of

PIXEL = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNkYPhfDwAChwGA60e6kgAAAABJRU5ErkJggg=="
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    def __init__(self, summary):
        super().__init__()
        self.source, self.tags, self.text = (summary.path / "report.html").read_text(encoding="utf-8"), [], ""
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Six scenarios, so that the page folds, with one poor coverage, a failure and a figure."""
    summary = fitted(study_config(), tmp_path_factory.mktemp("study"))
    table = pd.concat([summary["performance"].assign(scenario=name) for name in NAMES], ignore_index=True)
    table = table.assign(used=500, cp=0.95)
    table.loc[table.index[table["parameter"] == "gamma"][-1], "cp"] = 0.444
    failures = summary["status"].iloc[:1].assign(status="at a boundary", fits=2, replicate=7, reason="<b>Why</b>.")
    summary = replace(summary, tables=summary.tables | {"performance": table, "failures": failures}, attention=NAMES)
    png = summary.path / "figures" / "one.png"
    png.parent.mkdir(exist_ok=True)
    png.write_bytes(base64.b64decode(PIXEL))
    drawn = charts.Chart("one", '"><script>', NAMES[0], "tau", draw=None, panels=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drawing, "draw_figures", lambda *_: [drawn])
        publish(summary, True, Workers(1))
    return summary


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    return fitted(analysis_config(folder, prediction=None, candidates={NAMES[0]: {"family": "frank"}}), folder / "out")


def test_the_page_leads_with_the_design_in_brief_and_what_needs_attention(study):
    page = Page(study)
    sections = [attributes["id"] for tag, attributes in page.tags if tag == "section"]
    assert sections == ["ademp", "attention", "design", "tables", "figures", "reproduce"]
    assert "&lt;b&gt;Why" in page.source.split('id="design"')[0]
    assert re.findall(r"<mark>(\d\.\d{3})</mark>", page.source) == ["0.444"]  # calibration's have one decimal


def test_names_stay_text(study, analysis):
    assert all(name in Page(study).text for name in NAMES)
    assert NAMES[0] in Page(analysis).text
    assert not {"script", "b"} & {tag for summary in (study, analysis) for tag, _ in Page(summary).tags}


def test_the_page_stands_alone(study, analysis):
    assert Page(study).values("src") == [f"data:image/png;base64,{PIXEL}"]
    assert any("trial.csv" in note for note in analysis.notes)
    for summary in (study, analysis):
        page = Page(summary)
        assert set(page.values("href")) <= {f"#{name}" for name in page.values("id")}
        assert str(summary.path.parent) not in page.source
        assert not re.search(r"https?:|url\(|@import", page.source)


def test_the_config_on_the_page_is_the_one_that_ran(study):
    shown = html.unescape(re.findall("<pre>(.*?)</pre>", Page(study).source, re.DOTALL)[-1])
    assert parse_config(yaml.safe_load(shown)) == Folder.open(study.path).config


def test_a_failure_to_draw_still_renews_the_page(analysis, monkeypatch):
    def fail(*_):
        raise ResultsError("No room.")

    monkeypatch.setattr(drawing, "draw_figures", fail)
    (analysis.path / "report.html").unlink()
    with pytest.raises(ResultsError, match="No room"):
        publish(analysis, True, Workers(1))
    assert "Candidates side by side" in Page(analysis).text


@pytest.mark.skipif(not (CHROMIUM and shutil.which("pdftotext")), reason="needs Chromium")
def test_folded_tables_are_printed_in_full(study, tmp_path):
    assert any(tag == "details" and "open" not in attributes for tag, attributes in Page(study).tags)
    pdf = tmp_path / "report.pdf"
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    options += [f"--user-data-dir={tmp_path / 'profile'}", f"--print-to-pdf={pdf}"]
    subprocess.run([CHROMIUM, *options, (study.path / "report.html").as_uri()], capture_output=True, check=True)
    text = text_of(pdf)
    assert all(f"Scenario {name}, case" in text for name in NAMES)
    assert re.search(r"0\.444 ?\*", text)  # the last column of the last folded table
