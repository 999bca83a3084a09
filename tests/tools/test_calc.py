"""`calc`, `ranges`, `example` and `estimate`, through the command line."""

import hashlib
import json
import tomllib

import pytest
from click.testing import CliRunner
from pytest import approx

from config.times import iso_utc
from tests.support.processes import n2ogw
from tools.cli import main

JINAN = (
    "estimate am0034 --flow 45000 --baseline-n2o 1500 --project-n2o 300 --unit ppm --campaign-hours 4320 "
    "--campaign-acid 60000 --uncertainty 2 --annual-acid 110000 --gwp 310"
)


def run(*arguments, expect=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == expect, result.output
    return result


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    run("example", folder)
    return ["--plant", folder / "plant.toml", "--hours", folder / "hours.csv"]


def test_estimate_gives_the_jinan_figures():
    text = run(*JINAN.split()).stdout
    assert all(value in text for value in ("572.79", "0.00936", "114.56", "0.00191", "254,045", "253,916"))
    results = json.loads(run(*JINAN.split(), "--json").stdout)
    assert (results["reductions_tco2e"], results["reductions_rounded_factors_tco2e"]) == approx(
        (253_916, 254_045), abs=0.5
    )


def test_estimate_am0051_and_the_probe():
    arguments = "estimate am0051 --annual-acid 100000 --ef 0.007 --destruction 80 --gwp 310 --json"
    assert list(json.loads(run(*arguments.split()).stdout).values()) == approx([217_000, 43_400, 173_600])
    assert json.loads(run("estimate", "probe", "--diameter", 2450, "--json").stdout)["holes"] == 24


@pytest.mark.parametrize(("good", "bad"), [("45000", "nan"), ("60000", "0"), ("ppm", "furlong")])
def test_estimate_refuses_nonsense(good, bad):
    assert bad in run(*JINAN.replace(good, bad).split(), expect=2).stderr


@pytest.mark.slow
def test_jinan_from_an_hours_file_in_ppm_through_the_real_command(tmp_path):
    plant = (
        '[plant]\nname = "J"\ngwp = 310\ndesign_capacity_t = 127750\n[am0034]\nedition = '
        '"2"\nuncertainty_percent = 2.0\n'
    )
    lines = ["time,n2o (ppm),stack_flow,acid_production,ammonia_flow"]
    for index, (role, ppm) in enumerate([("historical", ""), ("baseline", 1500), ("project", 300)]):
        start, end = (1_230_768_000 + n * 4320 * 3600 for n in (index, index + 1))
        plant += f'[[campaign]]\nname = "{role}"\nrole = "{role}"\n'
        plant += f"start = {iso_utc(start)}\nend = {iso_utc(end)}\n"
        lines += [f"{iso_utc(time)},{ppm},45000,{60_000 / 4320},4" for time in range(start, end, 3600)]
    (tmp_path / "plant.toml").write_text(plant)
    (tmp_path / "hours.csv").write_text("\n".join(lines))
    result = json.loads(
        n2ogw(
            "calc", "am0034", "--plant", "plant.toml", "--hours", "hours.csv", "--json", cwd=tmp_path
        ).stdout
    )
    baseline, (project,) = result["baseline"], result["campaigns"]
    assert (round(baseline["n2o_t"], 2), round(baseline["ef"], 5), baseline["valid"]) == (
        572.79,
        0.00936,
        True,
    )
    assert (round(project["n2o_t"], 2), round(project["ef"], 5)) == (114.56, 0.00191)
    assert result["inputs"]["hours"] == hashlib.sha256((tmp_path / "hours.csv").read_bytes()).hexdigest()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "listed", "keys"),
    [
        ("am0034", "campaigns", "name n2o_t acid_t ef ef_applied ef_baseline reductions_tco2e"),
        ("am0051", "years", "year baseline_tco2e project_tco2e reductions_tco2e"),
        ("eu-ets", "years", "year n2o_t tco2e operating_hours substituted_hours"),
    ],
)
def test_the_example_gives_every_promised_result_and_no_error(example, tmp_path, method, listed, keys):
    result = json.loads(run("calc", method, *example, "--json", "--fates", tmp_path / "fates.csv").stdout)
    assert result[listed] and all(entry[key] is not None for entry in result[listed] for key in keys.split())
    assert result["synthetic"] and "error" not in [finding["severity"] for finding in result["findings"]]
    assert len((tmp_path / "fates.csv").read_text().splitlines()) == 1 + 24 * (365 + 365 + 366)


@pytest.mark.slow
def test_one_command_tries_the_example_and_the_same_input_gives_the_same_output(example):
    text = run("calc", "am0034", "--example").stdout
    assert "Synthetic data" in text and "Baseline: valid" in text
    assert text == run("calc", "am0034", *example).stdout


@pytest.mark.slow
def test_one_year_alone_has_the_results_it_has_among_the_others(example):
    all_years, alone = (
        json.loads(run("calc", "eu-ets", *example, "--json", *more).stdout) for more in ([], ["--year", 2011])
    )
    assert alone["years"] == all_years["years"][1:2]


@pytest.mark.slow
def test_ranges_prints_settings_in_the_channels_unit(example):
    permitted = json.loads(run("ranges", *example, "--json").stdout)["permitted"]
    channels = tomllib.loads(run("ranges", *example, "--unit", "oxidation_pressure=kPa").stdout)["channel"]
    # The example's pressure is normal, 420 kPa with an s of 1 %.
    assert channels["oxidation_pressure"]["permitted"] == approx({"min": 411.77, "max": 428.23}, abs=0.4)
    assert channels["ammonia_flow"]["permitted"] == {"max": permitted["ammonia_flow"]["max"]}
    assert (
        "min"
        in tomllib.loads(run("ranges", *example, "--method", "am0051").stdout)["channel"]["ammonia_flow"][
            "permitted"
        ]
    )


def test_bad_usage_exits_2_and_overwrites_nothing(example):
    assert "--hours" in run("calc", "am0034", *example[:2], expect=2).stderr
    assert "--gateway" in run("calc", "am0034", *example[:2], "--db", "sqlite://", expect=2).stderr
    assert "also an input" in run("calc", "eu-ets", *example, "--xlsx", example[3], expect=2).stderr
    assert "exists already" in run("example", example[1].parent, expect=2).stderr
    assert (
        "No such file"
        in run("calc", "eu-ets", *example, "--fates", example[1].parent / "no" / "f", expect=2).stderr
    )
