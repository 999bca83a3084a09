import base64
import dataclasses
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from central.calculating.calculate import calculate
from central.hours.values import Qal3Check
from central.reports.files import write_reports
from central.reports.page import render_page
from tests.central.plants import STEADY, at, campaign, hours, period, plant, rows, troubled

pytestmark = pytest.mark.slow

METHODS = ("am0034", "am0051", "eu-ets")
HOSTILE = '<script>alert("$x^{$ 硝酸")</script>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)
        self.plots = [base64.b64decode(link.partition(",")[2]).decode() for link in self.links]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("method", METHODS)
def test_the_page_is_self_contained_and_leads_with_result_and_findings(method):
    calculation = troubled(method)
    page, result = Page(render_page(calculation)), calculation.result
    tco2e = result.years[-1].tco2e if method == "eu-ets" else result.reductions_tco2e
    order = [f"{tco2e:,.0f}", "Annex A: Findings", "Annex B: Calculation", "QAL3 history"]
    annex = page.text.partition("Annex A: Findings")[2].partition("Annex B")[0]
    rows = [finding for finding in result.findings if not finding.part_of]
    assert rows and all(finding.problem[:12] in annex for finding in rows)
    places = [page.text.index(text) for text in order]
    assert places == sorted(places)
    assert all(choice.reading in page.text for choice in result.choices)
    assert len(page.links) >= 4
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    assert "missing" in page.plots[0]
    assert "nan" not in page.text.split()


def hostile(method, count):
    described = plant(
        {"name": HOSTILE},
        am0034={"edition": "2", "uncertainty_percent": 2},
        am0051={"flow_uncertainty_percent": 2, "n2o_uncertainty_percent": 3},
        eu_ets={"flow": "stack"},
        campaign=[campaign("B", 0, 1), campaign("P", 1, 9) | {"name": HOSTILE[7:]}],
        secondary_campaign=[period(0, 9, name=HOSTILE, ndf=0.9)],
    )
    records = hours(rows(count, STEADY, n2o=500, n2o_primary=3000, stack_flow=5e4, acid_production=14))
    checks = [
        Qal3Check(at(n).timestamp(), HOSTILE, "span", 320, 322.5, "drift_positive", HOSTILE, 2)
        for n in range(count)
    ]
    origins = {"n2o": np.full(count, HOSTILE, dtype=object)}
    return calculate(method, described, dataclasses.replace(records, qal3=tuple(checks), origins=origins))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_users_text_stays_text_and_qal3_history_shows(method):
    page = Page(render_page(hostile(method, 2)))
    assert "script" not in page.tags
    assert f"Zero and span checks of {HOSTILE}" in page.text
    assert "322.50" in page.text
    assert not [
        e for plot in page.plots for e in ElementTree.fromstring(plot).iter() if e.tag.endswith("script")
    ]


@pytest.mark.parametrize("method", METHODS)
def test_no_hours_still_make_a_page(method):
    assert "There are no hours to calculate from." in Page(render_page(hostile(method, 0))).text


def test_one_call_writes_both_reports_and_the_same_input_gives_the_same_page(tmp_path):
    (tmp_path / "plant.toml").write_text(
        '[plant]\nname = "Demo"\nsynthetic = true\n[eu_ets]\nflow = "stack"\n'
    )
    records = hours(rows(1, STEADY, n2o=600, stack_flow=50_000))
    one, two = (write_reports("eu-ets", tmp_path / "plant.toml", records, tmp_path / name) for name in "ab")
    assert one.calculation.result.years[0].n2o_t == 0.03
    assert "Synthetic data" in one.html.read_text()
    assert one.html.read_bytes() == two.html.read_bytes()
    assert one.xlsx.read_bytes().startswith(b"PK")
