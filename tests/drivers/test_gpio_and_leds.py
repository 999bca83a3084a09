import time

import pytest
from gpiozero import Device
from gpiozero.pins.mock import MockFactory

from config.site import Leds
from drivers.leds import LED_NAMES, LedPanel, Pattern
from gateway.health.problems import LEGEND
from tests.support.processes import wait_for
from tests.support.rig import VALIDATION, Rig, site_text


@pytest.fixture
def pin():
    Device.pin_factory = MockFactory()
    yield Device.pin_factory.pin
    Device.pin_factory.reset()
    Device.pin_factory = None


@pytest.mark.slow
def test_the_run_led_blinks_and_the_relay_holds_only_while_there_is_progress(pin):
    panel = LedPanel(Leds(run=17, bus=27, alarm_relay=24), stale_seconds=0.5)

    def shown(condition, healthy=True):
        panel.show(dict.fromkeys(LED_NAMES, Pattern.ON) | {"run": Pattern.FAST}, healthy)
        return condition()

    wait_for(lambda: pin(17).state and pin(27).state)  # the LED test at the start
    assert not pin(24).state
    wait_for(lambda: shown(lambda: not pin(17).state and pin(27).state and pin(24).state))
    wait_for(lambda: shown(lambda: pin(17).state and not pin(24).state, healthy=False))
    wait_for(lambda: shown(lambda: pin(24).state))
    wait_for(lambda: not (pin(17).state or pin(27).state or pin(24).state))
    assert not any(any(panel.levels(time.monotonic() + step / 8).values()) for step in range(16))
    panel.test_leds()
    wait_for(lambda: pin(17).state and pin(27).state)
    panel.close()


def test_each_leds_meanings_differ_by_rhythm():
    assert len({pattern.value for pattern in Pattern}) == 6
    assert list(LEGEND) == list(LED_NAMES)


def test_a_check_through_gpio_relays(tmp_path, pin):
    text = site_text(
        VALIDATION.replace("coil = 0", "gpio = 5").replace("coil = 1", "gpio = 6, invert = true")
    )
    rig = Rig(tmp_path, text, n2o=lambda _: 0.5 if pin(5).state else 150 if pin(6).state else 321).run(
        2 * 3600 + 2
    )
    [check] = rig.records("qal3")
    assert (check["zero"]["measured"], check["span"]["measured"]) == (0.5, 321)
    assert [record["channels"]["n2o"]["mean"] for record in rig.records("hourly")] == [150, 150]


def test_the_key_switch_marks_samples(tmp_path, pin):
    rig = Rig(tmp_path, site_text('[maintenance]\nkey_switch_gpio = 25\nchannels = ["n2o"]')).run(100)
    pin(25).drive_low()
    rig.run(200)
    pin(25).drive_high()
    [hour] = rig.run(3302).records("hourly")
    assert (hour["channels"]["n2o"]["excluded"], hour["channels"]["flow"]["excluded"]) == (
        {"maintenance": 100},
        {},
    )
    assert [(event["on"], event["who"]) for event in rig.events("maintenance")] == [
        (True, "key switch"),
        (False, "key switch"),
    ]
