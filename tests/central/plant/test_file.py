import hashlib
import os

import pytest

from central.plant.file import file_sha256, load_plant
from config.errors import InputError

HEAD = '[plant]\nname = "Plant 1"\n'


def campaign(name="P1", start="2009-01-01T00:00:00Z", end="2009-07-01T00:00:00Z", more=""):
    return f'[[campaign]]\nname = "{name}"\nrole = "project"\nstart = {start}\nend = {end}\n{more}\n'


def load(tmp_path, text):
    (tmp_path / "plant.toml").write_text(text)
    return load_plant(tmp_path / "plant.toml")


def test_a_name_is_enough_and_the_file_is_hashed(tmp_path):
    plant = load(tmp_path, HEAD)
    assert (plant.general.name, plant.sha256) == ("Plant 1", hashlib.sha256(HEAD.encode()).hexdigest())


@pytest.mark.parametrize(
    "start", ["2009-01-01", "2009-01-01T00:00:00", '"2009-01-01 00:00"', "2008-12-31T16:00:00Z"]
)
def test_times_without_an_offset_are_in_the_plants_zone(tmp_path, start):
    plant = load(tmp_path, HEAD + 'time_zone = "Asia/Shanghai"\n' + campaign(start=start))
    assert plant.campaigns[0].start_s == 1_230_768_000 - 8 * 3600


def test_campaigns_are_put_in_order(tmp_path):
    plant = load(tmp_path, HEAD + campaign("P2", "2009-07-01", "2010-01-01") + campaign())
    assert [c.name for c in plant.campaigns] == ["P1", "P2"]


SECONDARY = '[[secondary_campaign]]\nname = "{}"\nstart = {}\nend = {}\nndf = {}\n'


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (campaign() + campaign("P2", "2009-06-30", "2010-01-01"), 'campaign "P1" overlaps "P2"'),
        (campaign() + campaign("P1", "2009-07-01", "2010-01-01"), '"P1" is given 2 times'),
        (campaign(end="2008-01-01"), 'campaign "P1": its end is not after its start'),
        (campaign(start='"01/02/2009"'), 'campaign[1].start: "01/02/2009" is not a time'),
        (campaign(start="0209-01-01"), "check its year"),
        (campaign(more="abnormal = true"), "only a historical campaign"),
        (campaign(more='gauze = { composiiton = "Pt" }'), 'did you mean "composition"'),
        ('time_zone = "Mars"', 'unknown time zone "Mars"'),
        ('[column.n2o]\nunit = "mg/m3"', 'column.n2o: unit "mg/m3"'),
        ('[column.no2]\nname = "x"', 'unknown name "no2"'),
        ('[column.o2]\nname = "n2o"', 'column.o2 and n2o both read "n2o"'),
        ('[column.ammonia_flow]\nbasis = "wet"', "can be wet"),
        ("[permitted]\nammonia_flow = { min = 5, max = 4 }", "min is above max"),
        ('[specification]\nammonia_flow = { max = 4, unit = "bar" }', 'unit "bar"'),
        ("[[regulation]]\nstart = 2010-01-01", "regulation[1]: give one of"),
        ("[am0034]\nedition = 2\nuncertainty_percent = 2", 'one of "2", "5.1.1"'),
        ('[am0034]\nedition = "2"\nuncertainty_percent = {}', "at least one device"),
        ("[eu_ets]\nuncertainty = { n2o_percent = 3, flow_percent = 2 }", "o2_percent_by_volume"),
        (SECONDARY.format("S1", "2009-01-01", "2010-01-01", 95), "ndf: 95 is not allowed"),
        (
            SECONDARY.format("S1", "2009-01-01", "2010-01-01", "{ start = 2009-01-01, end = 2009-01-02 }"),
            "before the catalyst goes in",
        ),
        (
            SECONDARY.format("S1", "2009-01-01", "2010-01-01", 0.9)
            + SECONDARY.format("S2", "2009-06-01", "2011-01-01", 0.9),
            'secondary_campaign "S1" overlaps "S2"',
        ),
    ],
)
def test_mistakes_are_refused_by_name(tmp_path, text, said):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, HEAD + text)
    assert said in str(refusal.value)
    assert str(refusal.value).startswith(str(tmp_path / "plant.toml"))


def test_a_file_that_cannot_be_read_twice_is_refused_for_its_hash_would_be_wrong(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a plain file"):
        file_sha256(tmp_path / "pipe")
