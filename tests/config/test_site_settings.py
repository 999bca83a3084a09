import json
import re
from pathlib import Path

import msgspec
import pytest

from config import site as site_types
from config.errors import InputError
from config.loader import load_site, settings_table, site_from_table
from config.units import conversion
from gateway.sampling.settings_check import load_runnable_site, site_warnings
from tests.support.processes import n2ogw
from tests.support.rig import VALIDATION, site_text, write_site

ROOT = Path(__file__).parents[2]


def mistakes(folder, text):
    with pytest.raises(InputError) as caught:
        load_runnable_site(write_site(folder, text))
    return [line.removeprefix(f"{folder}/site.toml: ") for line in caught.value.lines]


def test_all_mistakes_are_reported_in_one_run(tmp_path):
    text = site_text(
        gateway="period_seconds = 700", more='[mqtt]\nhost = "broker.example"', bus='parity = "X"'
    )
    text = text.replace('table = "input"\nregister', 'table = "input"\nregster').replace('order = "CDAB"', "")
    assert mistakes(tmp_path, text) == [
        'bus.rs485.parity: "X" is not allowed here; give one of "E", "N", "O"',
        'channel.n2o: unknown key "regster"; did you mean "register"?',
        "gateway: period_seconds = 700 does not divide an hour; use 3600, 1800, 900, 60, …",
        'mqtt: "broker.example" needs TLS; set ca_file or tls = true, or else plaintext = true',
        'channel.flow: float32 needs "order": ABCD, CDAB, BADC or DCBA; `n2ogw read` shows which fits',
    ]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"name": "a/#"}, "goes into topics"),
        ({"gateway": "sample_seconds = 7"}, "whole number of samples"),
        ({"gateway": "sample_seconds = nan"}, "nan is not allowed"),
        ({"gateway": 'timezone = "Berlin"'}, "unknown time zone"),
        ({"gateway": "sample_seconds = 0.1", "bus": "baudrate = 1200"}, "does not fit"),
        ({"gateway": "min_coverage = 80"}, "at most 1"),
        ({"gateway": "min_coverage = 0,8"}, "decimal point"),
        ({"n2o": "permitted = { min = 5, max = 1 }"}, "min above max"),
        ({"n2o": "measuring_range = [400, 0]"}, "low below high"),
        ({"n2o": "scale = 0"}, "hide every reading"),
        ({"more": '[mqtt]\nhost = "127.0.0.1"\npassword = "x"'}, 'did you mean "password_file"'),
        ({"more": '[device.twin]\nbus = "rs485"\naddress = 1'}, "used by device.analyser already"),
        ({"more": '[operating]\nchannel = "flw"\nabove = 1'}, 'did you mean "flow"'),
        ({"more": VALIDATION.replace("coil = 1", "coil = 0")}, "coil 0 of analyser is used by"),
        ({"more": VALIDATION.replace("11:10", "25:00")}, "not a time of day"),
        ({"more": VALIDATION.replace("s_ams = 2.0", "")}, '"s_ams" is missing'),
        ({"more": '[derived.a]\nformula = "ppm_to_mg_nm3"\ninputs = { concentration = "a" }'}, "circle"),
        (
            {"more": '[derived.a]\nformula = "ppm_to_mg_nm3"\ninputs = { concentration = "flow" }'},
            "cannot be converted",
        ),
        (
            {
                "n2o": 'basis = "dry"',
                "more": 'basis = "wet"\n[derived.a]\nformula = "n2o_mass_flow"\n'
                'inputs = { concentration = "n2o", flow = "flow" }',
            },
            "same basis",
        ),
        ({"more": '[bus.lan]\nkind = "tcp"'}, 'needs "host"'),
        (
            {"more": '[device.x]\nbus = "rs485"\naddress = 9\nprofile = "loopnode"'},
            'did you mean "loop-node"',
        ),
        (
            {"more": '[device.x]\nbus = "rs485"\naddress = 9\nprofile = "abb-el3020-template"'},
            '"FILL IN" is not allowed',
        ),
    ],
)
def test_a_mistake_is_named(tmp_path, parts, message):
    assert message in "\n".join(mistakes(tmp_path, site_text(**parts)))


@pytest.mark.slow
def test_too_many_channels_and_too_large_a_file_are_refused(tmp_path):
    channel = 'device = "dcs"\ntable = "input"\ntype = "int16"\nunit = ""\nregister = '
    assert "more than 512" in "".join(
        mistakes(tmp_path, site_text("".join(f"[channel.c{n}]\n{channel}{n}\n" for n in range(511))))
    )
    assert "larger than 1 MiB" in mistakes(tmp_path, "#" * 2**21)[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_gives_the_same_settings(tmp_path, encoding):
    path = write_site(tmp_path, site_text().replace("ppm", "°C"))
    clean = load_site(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_site(path) == clean


def test_paths_start_from_the_files_folder(tmp_path):
    site = load_site(write_site(tmp_path, site_text('[mqtt]\nhost = "b.example"\nca_file = "ca.pem"')))
    assert (site.gateway.data_dir, site.mqtt.ca_file) == (f"{tmp_path}/data", f"{tmp_path}/ca.pem")
    assert site.mqtt.tcp_port == 8883


def test_a_profile_beside_the_site_is_used_by_name_and_the_site_wins(tmp_path):
    (tmp_path / "profiles").mkdir()
    profile = (
        '[device]\npause_seconds = 0.5\n[point.o2]\ntable = "input"\nregister = 7\ntype = "int16"\nunit = "%"'
    )
    (tmp_path / "profiles/mine.toml").write_text(profile)
    more = '[device.x]\nbus = "rs485"\naddress = 9\nprofile = "mine"\n'
    more += '[channel.o2]\ndevice = "x"\npoint = "o2"\nunit = "ppm"'
    site = load_site(write_site(tmp_path, site_text(more)))
    assert (site.device["x"].pause_seconds, site.channel["o2"].register, site.channel["o2"].unit) == (
        0.5,
        7,
        "ppm",
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--simulated"]])
def test_the_examples_are_valid_and_survive_the_journal(tmp_path, options):
    n2ogw("init", *options, cwd=tmp_path)
    assert json.loads(n2ogw("config", "check", "--json", cwd=tmp_path).stdout)["warnings"] == []
    site = load_site(tmp_path / "site.toml")
    assert site_from_table(settings_table(site)) == site
    assert "exists already" in n2ogw("init", cwd=tmp_path, expect=2).stderr


def test_config_check_gives_the_wire_time(tmp_path):
    result = json.loads(n2ogw("config", "check", "--json", "-c", write_site(tmp_path, site_text())).stdout)
    # Twice: 8 + 9 characters of 10 bits, and two silences of 3.5 characters of 11 bits.
    assert result["buses"]["rs485"]["wire_seconds"] == pytest.approx(2 * (170 + 77) / 9600)


@pytest.mark.parametrize(("at", "warned"), [("11:10", True), ("11:53", False)])
def test_a_check_that_costs_an_hour_its_validity_is_warned_of(tmp_path, at, warned):
    text = site_text(VALIDATION.replace("11:10", at) + "settle_seconds = 360")  # 840 s, of 720 to spare
    assert (
        any("makes n2o invalid" in w for w in site_warnings(load_site(write_site(tmp_path, text)))) == warned
    )


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (1500, "ppm", "mg/Nm³", 2946.43),
        (212, "°F", "K", 373.15),
        (4, "bar", "kPa", 400),
        (24, "t/d", "t/h", 1),
    ],
)
def test_units(value, source, target, expected):
    assert conversion(source, target).apply(value) == pytest.approx(expected, abs=0.005)


def test_every_key_is_in_the_manual():
    manual = "".join((ROOT / "docs" / "reference" / page).read_text() for page in ("settings.md", "qal3.md"))
    kinds = [k for k in vars(site_types).values() if isinstance(k, type) and issubclass(k, msgspec.Struct)]
    keys = {key for kind in kinds for key in kind.__struct_fields__}
    assert {key for key in keys if not re.search(rf"[`\[]{key}\b", manual)} == set()
