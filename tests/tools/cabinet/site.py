"""A site with a checked analyser, and steps that its tests share."""

from tests.support.rig import VALIDATION, site_text

DAY = 86_400
RANGE = "measuring_range = [0, 400]"
FUNCTION = ("--a", 0, "--b", 1.1, "--range", 0, 400, "--from", "2026-03-01", "--why", "report 17")
MG = '\n[derived.mg]\nformula = "ppm_to_mg_nm3"\ninputs = { concentration = "n2o" }\n'
SITE = site_text(VALIDATION, "sample_seconds = 10", RANGE)
RENAMED = SITE.replace(".n2o]", ".stack]")


def fail_a_check(n2ogw, drift=308):
    n2ogw.rig.devices.drift["span"] = drift
    said = n2ogw("check", expect=1)
    n2ogw.rig.devices.drift["span"] = 0
    n2ogw.rig.run(80)
    return said


def last_hour(n2ogw):
    n2ogw.rig.run(3610 - n2ogw.rig.true_seconds % 3600)
    n2ogw("verify")
    return n2ogw.json("hours")[-1]


def fits(text, lines=23):
    return len(text.splitlines()) <= lines and max(map(len, text.splitlines())) <= 80
