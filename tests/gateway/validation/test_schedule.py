import pytest

from config.loader import load_site
from config.times import epoch_seconds, iso_utc, time_zone
from gateway.validation.schedule import scheduled_seconds
from tests.support.rig import VALIDATION, site_text, write_site


@pytest.mark.parametrize("at", ["14:30", "14.30", "2:30 PM"])
def test_the_daily_check_takes_any_spelling_of_its_time(tmp_path, at):
    site = load_site(write_site(tmp_path, site_text(VALIDATION.replace("11:10", at))))
    now = epoch_seconds("2026-03-29T10:00:00Z")  # the clocks went forward at 01:00Z
    times = scheduled_seconds(site.validation["n2o"].at, time_zone("Europe/Berlin"), now)
    assert list(map(iso_utc, times)) == ["2026-03-28T13:30:00Z", "2026-03-29T12:30:00Z"]
