"""The report that is handed in, from a store and from several files, through the command line."""

import json
import random

import pytest
from pytest import approx
from python_calamine import CalamineWorkbook

from central.store.database import CentralStore
from tests.central.collecting.senders import Sender, at, channel, deliver
from tests.central.reports.test_page import Page
from tests.tools.test_calc import run

PLANT = """
[plant]
name = "Works"
[eu_ets]
flow = "stack"
[eu_ets.report]
operator = "Acid Ltd"
address = "1 Quay"
permit = "XX-123"
verifier = "Checkers"
verifier_address = "2 Lane"
monitoring_plan = [{ reference = "MP", version = 4, start = 2026-01-01 }]
change = [{ start = 2026-03-01, end = 2026-03-02, what = "Spare analyser.", why = "Repair." }]
[source.line2.column]
n2o = { name = "AI7" }
"""
FAULT = ("--from", at(200), "--to", at(224))


@pytest.fixture
def works(tmp_path):
    """Two lines of 10 kg an hour. For a day, the first one's analyser reads a tenth."""
    noise, lines = random.Random(1), (Sender("line1"), Sender("line2", "second", seed=2))
    for hour in range(300):
        for line, name in zip(lines, ("n2o", "AI7"), strict=True):
            usual = {name: (200, "mg/Nm3"), "stack_flow": (50_000, "Nm3/h"), "ammonia_flow": (4, "t/h")}
            usual |= {"n2o": (20, "mg/Nm3")} if name == "n2o" and 200 <= hour < 224 else {}
            line.hour(
                hour,
                **{key: channel(mean * noise.gauss(1, 0.002), unit) for key, (mean, unit) in usual.items()},
            )
    url = f"sqlite:///{tmp_path}/central.db"
    with CentralStore(url) as store:
        deliver(store, *lines)
    (tmp_path / "plant.toml").write_text(PLANT)
    return ("--plant", tmp_path / "plant.toml", "--db", url, "--gateway", "line1"), lines


def calculated(*arguments):
    return json.loads(run("calc", "eu-ets", *arguments, "--json").stdout)


def finding_with_code(result, code):
    (finding,) = (finding for finding in result["findings"] if finding["code"] == code)
    return finding


@pytest.mark.slow
def test_two_lines_make_one_report_that_names_all_its_inputs(works, tmp_path):
    source, lines = works
    why = "Range <b>set</b> wrongly"
    run("central", "correct", "rescale", *source, *FAULT, "--channel", "n2o", "--factor", 10, "--why", why)
    run(
        "central",
        "correct",
        "operating",
        *source,
        "--from",
        at(0),
        "--to",
        at(1),
        "--share",
        0,
        "--why",
        "Stop",
    )
    both = (*source, "--gateway", "line2")
    result = calculated(*both, "--html", tmp_path / "r.html", "--xlsx", tmp_path / "r.xlsx")
    assert result["years"][0]["n2o_t"] == approx(5.99, abs=0.002)
    assert [(correction["why"], correction["favours_operator"]) for correction in result["corrections"]] == [
        (why, False),
        ("Stop", True),
    ]
    values = result["corrected_values"][0]
    assert (values["hours"], values["mean_before"], values["mean_after"]) == approx((24, 20, 200), rel=0.01)
    assert why in finding_with_code(result, "cross_check")["answer"]

    book = CalamineWorkbook.from_path(tmp_path / "r.xlsx")
    cells = str([book.get_sheet_by_name(name).to_python() for name in book.sheet_names])
    assert {"Hours", "Hours_2"} < set(book.sheet_names) and "n2o before corrections (mg/Nm3)" in cells
    terminal = run("calc", "eu-ets", *both).stdout
    named = [why, "second", *(line.public_key for line in lines)]
    assert all(text in terminal for text in named)
    for report in (Page((tmp_path / "r.html").read_text()).text, cells):
        assert all(
            text in report for text in (*named, "FAVOURS THE OPERATOR", "XX-123", "MP, version 4", "Repair.")
        )


@pytest.mark.slow
def test_an_explanation_answers_a_warning_and_a_closed_period_shows_a_later_change(works):
    source, _ = works
    assert finding_with_code(calculated(*source), "cross_check")["n2o_t_at_stake"] == approx(0.216, rel=0.02)
    run("central", "correct", "explain", *source[2:], *FAULT, "--channel", "n2o", "--why", "A trial catalyst")
    answered = finding_with_code(calculated(*source), "cross_check")
    assert answered["severity"] == "note" and "A trial catalyst" in answered["message"]

    run("central", "close", "eu-ets", *source, "--from", "2026-01-01", "--to", "2027-01-01", "--why", "Sent")
    run(
        "central", "correct", "rescale", *source, *FAULT, "--channel", "n2o", "--factor", 10, "--why", "Range"
    )
    difference = finding_with_code(calculated(*source, "--year", 2026), "closed_period_differs")["message"]
    assert "+0.216 t" in difference and "Range" in difference


def test_several_files_are_joined_and_the_reports_say_how_they_were_read(tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT)
    arguments = ["--plant", tmp_path / "plant.toml"]
    for hour, name in enumerate(("a.csv", "b.csv")):
        (tmp_path / name).write_text(f"time,n2o (ppm),stack_flow,operating\n{at(hour)},112,50000,1\n")
        arguments += ["--hours", tmp_path / name]
    result = calculated(*arguments, "--xlsx", tmp_path / "r.xlsx")
    assert (result["years"][0]["n2o_t"], len(result["understood"])) == (0.022, 2)
    assert "ppm" in str(
        CalamineWorkbook.from_path(tmp_path / "r.xlsx").get_sheet_by_name("Files").to_python()
    )
    assert "ppm" in run("calc", "eu-ets", *arguments).stdout


@pytest.mark.slow
@pytest.mark.parametrize("method", ["am0034", "am0051"])
def test_monitoring_periods_add_up_and_are_split_by_year(method):
    def part(*period):
        return json.loads(run("calc", method, "--example", "--json", *period).stdout)

    whole, first, second = part(), part("--to", "2011-11-15"), part("--from", "2011-11-15")
    assert first["reductions_tco2e"] + second["reductions_tco2e"] == approx(whole["reductions_tco2e"])
    assert [(year["year"], year["start"][:10]) for year in second["years"]] == [
        (2011, "2011-11-15"),
        (2012, "2012-01-01"),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("eu-ets --from 2026-01-01", "give --year"),
        ("am0034 --from 2026-02-01 --to 2026-01-01", "--to is not after --from"),
        ("eu-ets --gateway a", "count twice"),
    ],
)
def test_a_period_or_source_that_makes_no_sense_is_refused(tmp_path, arguments, message):
    (tmp_path / "plant.toml").write_text(PLANT)
    source = ("--plant", tmp_path / "plant.toml", "--db", "sqlite://", "--gateway", "a")
    assert message in run("calc", *arguments.split(), *source, expect=2).stderr
