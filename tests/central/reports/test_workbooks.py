"""LibreOffice recalculates each workbook from scratch, and must get the program's value in every cell."""

import re
import subprocess
import zipfile

import openpyxl
import pytest
from msgspec.structs import replace
from pytest import approx
from python_calamine import CalamineWorkbook

from central.calculating.calculate import calculate, calculate_sources
from central.plant.names import UNITS
from central.reports.files import write_xlsx
from tests.central.methods.am0034.test_baselines import every_second_hour, jinan, run_jinan
from tests.central.methods.am0051.test_sampling import with_own_probe
from tests.central.plants import NAN, STEADY, at, campaign, eventful, hours, period, plant, rows, troubled
from tests.support.processes import need

METHODS = ("am0034", "am0051", "eu-ets")
HOSTILE = ['=HYPERLINK("x","y")', "<r><t>x</t></r>", "{=1+1}", "[Hours.n2o] 100%"]


def steady(method, names=("H", "B", "P", "S")):
    campaigns = [campaign(role, 30 * n, 30 * n + 30) | {"name": names[n]} for n, role in enumerate("HBP")]
    described = plant(
        {"name": names[0]},
        am0034={"edition": "5.1.1", "uncertainty_percent": 2},
        am0051={"flow_uncertainty_percent": 2, "n2o_uncertainty_percent": 3},
        eu_ets={"flow": "stack"},
        campaign=campaigns,
        secondary_campaign=[period(60, 90, name=names[3], ndf=0.95)],
    )
    usual = STEADY | {"n2o_primary": 3000.1, "stack_flow": 45_000.1, "acid_production": 60_000 / 4320}
    return calculate(method, described, hours(rows(90, usual, n2o=[2946.43] * 60 + [589.29] * 30)))


def cases():
    for method in METHODS:
        yield method, troubled(method)
        yield f"{method}-steady", steady(method, HOSTILE)
        described = steady(method).plant
        yield f"{method}-empty", calculate(method, described, hours([]))
        yield f"{method}-thin", calculate(method, described, hours(rows(70, STEADY, n2o=NAN), 25))
    other = {"edition": "2", "flow_average": "median", "project_out_of_range": "drop", "factor_decimals": 5}
    yield "am0034-other", troubled("am0034", 2, normal_campaign_length_t=500, **other)
    yield (
        "eu-ets-other",
        troubled("eu-ets", 2, flow="stack", substitute_flow_nm3_per_h=5e4, unabated_n2o_mg_nm3=4e3),
    )
    yield "eu-ets-like", troubled("eu-ets", 2, substitute_from="like_conditions")
    unranged = replace(steady("am0034").plant, campaigns=steady("am0034").plant.campaigns[1:])
    yield "am0034-no-history", calculate("am0034", unranged, steady("am0034").timeline.hours)
    yield "am0034-hourly-test", troubled("am0034", mean_test="hourly")
    logged = every_second_hour([870, 890] * 12 + [880] * 6)
    repeated = {
        "B1": jinan(1000, oxidation_temperature=logged),
        "B2": jinan(1500, ammonia_flow=every_second_hour([4] * 30)),
    }
    yield "am0034-replaced", run_jinan(general={"conditions_hold_hours": 2}, **repeated)
    yield "am0051-own-probe", with_own_probe("AT-205", "AT-205")
    yield from eventful_cases()


def eventful_cases():
    part = at(30).timestamp(), at(205).timestamp()
    yield "am0034-eventful", eventful("am0034", part)
    yield "am0051-eventful", eventful("am0051", part)
    estimates = {"air_seal": 500, "air_secondary": 8000}
    agreed = [period(150, 300, year=2009)]
    by_air = eventful("eu-ets", air_estimates_nm3_per_h=estimates, agreed_period=agreed, short_periods=True)
    yield "eu-ets-eventful", by_air
    settings = {"flow": "stack", "unabated_n2o_mg_nm3": 3100, "agreed_period": [period(-200, 0, year=2009)]}
    yield "eu-ets-year", eventful("eu-ets", (at(0).timestamp(), at(8760).timestamp()), **settings)
    other = steady("eu-ets")
    both = replace(by_air.plant, sources={"two": other.plant})
    yield (
        "eu-ets-sources",
        calculate_sources("eu-ets", both, {"one": by_air.timeline.hours, "two": other.timeline.hours}),
    )


CASES = dict(cases())
# (method, the column changed, the row of data, its new value)
EDITS = [
    ("am0034", "n2o", 310, 5000),  # now screened out
    ("am0034", "oxidation_temperature", 272, 990),  # now out of range
    ("am0051", "n2o_primary", 445, 2000),
    ("am0051", "oxidation_pressure", 321, 100_000),  # now by procedure B
    ("eu-ets", "n2o", 445, None),  # now substituted
]


def cells(path):
    book = CalamineWorkbook.from_path(path)
    return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}


def copy_without_cached_values(source, target):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            part = re.sub(rb"</f><v>[^<]*</v>", b"</f>", old.read(name))
            new.writestr(name, part.replace(b' t="str"', b""))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """LibreOffice gets no cached value that it could just repeat: openpyxl drops them too, on saving."""
    office, folder = need("soffice"), tmp_path_factory.mktemp("workbooks")
    (folder / "bare").mkdir()
    for name, calculation in CASES.items():
        write_xlsx(calculation, folder / f"{name}.xlsx")
        copy_without_cached_values(folder / f"{name}.xlsx", folder / "bare" / f"{name}.xlsx")
    for method, name, row, value in EDITS:
        book = openpyxl.load_workbook(folder / f"{method}.xlsx")
        heading = next(cell for cell in book["Hours"][4] if cell.value.startswith(f"{name} ("))
        heading.offset(row=row + 1).value = value
        book.save(folder / "bare" / f"{method}-{name}.xlsx")
    command = [
        office,
        f"-env:UserInstallation={(folder / 'profile').as_uri()}",
        "--headless",
        "--convert-to",
        "xlsx",
    ]
    subprocess.run(
        [*command, "--outdir", folder / "done", *(folder / "bare").iterdir()], check=True, capture_output=True
    )
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_cell_recalculates_to_its_cached_value(folder, name):
    cached, recalculated = cells(folder / f"{name}.xlsx"), cells(folder / "done" / f"{name}.xlsx")
    assert list(cached) == list(recalculated)
    differences = [
        (sheet, row, column, ours, theirs)
        for sheet in cached
        for row, pair in enumerate(zip(cached[sheet], recalculated[sheet], strict=True), 1)
        for column, (ours, theirs) in enumerate(zip(*pair, strict=True), 1)
        if ours != theirs and not (isinstance(ours, float) and theirs == approx(ours, rel=1e-7, abs=1e-9))
    ]
    assert differences[:8] == []


def outcome(calculation):
    if calculation.result.method == "eu-ets":
        return calculation.result.years[-1].n2o_t
    return calculation.result.reductions_tco2e


def outcome_in(path, method):
    return cells(path)["Result"][-1][1 if method == "eu-ets" else -1]


@pytest.mark.parametrize(("method", "name", "row", "value"), EDITS)
def test_a_changed_input_changes_the_result_as_it_changes_the_programs(folder, method, name, row, value):
    original = CASES[method]
    changed = original.timeline.hours.between(0, float("inf"))
    changed.columns[name][changed.starts == original.timeline.starts[row]] = NAN if value is None else value
    expected = outcome(calculate(method, original.plant, changed))
    assert outcome_in(folder / "done" / f"{method}.xlsx", method) == approx(outcome(original), rel=1e-9)
    assert outcome_in(folder / "done" / f"{method}-{name}.xlsx", method) == approx(expected, rel=1e-9)
    assert expected != approx(outcome(original), rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_users_text_stays_text(tmp_path, method):
    write_xlsx(CASES[f"{method}-steady"], tmp_path / "book.xlsx")
    every = [c for sheet in openpyxl.load_workbook(tmp_path / "book.xlsx") for row in sheet for c in row]
    for text in HOSTILE[:3]:
        assert {cell.data_type for cell in every if text in str(cell.value)} == {"s"}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_hours_as_loaded_are_plain_numbers_and_no_sheet_has_a_reserved_name(tmp_path, method):
    calculation = CASES[f"{method}-eventful"]
    write_xlsx(calculation, tmp_path / "book.xlsx")
    book = openpyxl.load_workbook(tmp_path / "book.xlsx", read_only=True)
    assert "History" not in book.sheetnames
    columns = {
        heading: cells for heading, *cells in zip(*book["Hours"].iter_rows(4, values_only=True), strict=True)
    }
    for name, values in calculation.timeline.hours.columns.items():
        cells = columns[f"{name} ({UNITS[name]})" if UNITS[name] else name]
        shown = [NAN if cells[row] is None else cells[row] for row in calculation.timeline.rows]
        assert shown == approx(values.tolist(), rel=1e-15, nan_ok=True)


def test_the_same_input_gives_the_same_bytes_with_no_clock_in_them(tmp_path):
    for name in ("one", "two"):
        write_xlsx(steady("am0051"), tmp_path / name)
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes()
    assert b"2009-01-04T17:00:00Z" in zipfile.ZipFile(tmp_path / "one").read("docProps/core.xml")
