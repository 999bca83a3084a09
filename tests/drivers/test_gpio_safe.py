import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.board import Board
from tests.support.processes import running, wait_for

UNIT = (Path(__file__).parents[2] / "systemd/n2ogw.service").read_text()
HOLDER = """
import time
from drivers.gpio import KeySwitch, OutputPin
relay, valve, moved = OutputPin(24), OutputPin(6, invert=True), OutputPin(25)
moved.close()
key = KeySwitch(25)
relay.set(True), valve.set(True)
print(key.is_on(), flush=True)
time.sleep(100)
"""


def die(board, env, how):
    with running(
        [sys.executable, "-c", HOLDER], env=env, stdout=subprocess.PIPE, cwd=board.folder
    ) as process:
        assert process.stdout.readline() == b"False\n"
        assert board.levels(24, 6, 25) == "101"
        process.send_signal(how)
        process.wait()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGABRT])
def test_outputs_go_off_after_a_death_without_systemd(tmp_path, how):
    board = Board(tmp_path)
    die(board, board.env, how)
    wait_for(lambda: board.levels(24, 6, 25) == "011")


def test_the_units_last_step_turns_outputs_off_with_no_settings_at_all(tmp_path):
    board = Board(tmp_path)
    name, path = re.search(r"^Environment=(\w+)=/run/n2ogw/(.+)", UNIT, re.MULTILINE).groups()
    env = board.env | {name: str(tmp_path / path)}
    last_step = [sys.executable, *re.search(r"^ExecStopPost=\S+ (.+)", UNIT, re.MULTILINE)[1].split()]
    subprocess.run(last_step, env=env, check=True)  # a start that failed before it took any pin
    die(board, env, signal.SIGKILL)
    assert board.levels(24, 6, 25) == "101"
    subprocess.run(last_step, env=env, check=True)
    assert board.levels(24, 6, 25) == "011"


@pytest.mark.parametrize(
    ("files", "outcome"),
    [
        ({"gpiochip11": "gpio-brcmstb@107d508500", "gpiochip15": "pinctrl-rp1"}, "gpiochip15"),
        ({"gpiochip0": "raspberrypi-exp-gpio", "gpiochip1": "pinctrl-bcm2711"}, "gpiochip1"),
        ({"gpiochip0": "sandboxed", "gpiochip4": "pinctrl-bcm2835"}, "gpiochip4"),
        ({"gpiochip0": "another", "model": "Raspberry Pi 6"}, "gpiochip0"),
        ({"gpiochip0": "INT34C5:00"}, 'gpiochip0 "INT34C5:00"'),
        ({"gpiochip0": "sandboxed"}, "refused by the service's sandbox"),
        ({}, "found no /dev/gpiochip*"),
    ],
)
def test_the_chip_is_found_by_its_label_or_the_cause_is_named(tmp_path, files, outcome):
    board = Board(tmp_path, files)
    code = "from drivers.gpio import KeySwitch; KeySwitch(25)"
    result = subprocess.run([sys.executable, "-c", code], env=board.env, capture_output=True, text=True)
    if outcome in files:
        assert (board.folder / "used").read_text() == outcome
    else:
        assert outcome in result.stderr.splitlines()[-1]
