"""One guest's life, in order: the release, an upgrade, a new gateway and central, then faults. Run by `make guest`."""

import json
import re
import shlex
import shutil
import time

import pytest

from tests.guest.machine import IMAGE, Page, boot
from tests.support.processes import wait_for

COMMISSIONING, CENTRAL = Page("gateway/commissioning.md"), Page("central/install.md")
RUN, BUS, UPLINK, QAL3, RELAY, KEY_SWITCH, VALVE, INVERTED_VALVE = 17, 27, 22, 23, 24, 25, 12, 6
PANEL = (RUN, BUS, UPLINK, QAL3, RELAY)
SITE = "/etc/n2ogw/site.toml"
AT_CENTRAL = "sudo -u n2ogw-central n2ogw central"
KILL = "sudo kill -{} $(systemctl show n2ogw -p MainPID --value)"
SAFE_SECONDS = 30  # for an emulated Python to start; far below the watchdog's minute

# Short periods and checks, and a time-out that an emulated adapter can keep.
SETTINGS = r"""s|^port = "/dev.*|port = "/dev/n2ogw-rs485"\ntimeout_seconds = 0.8|
    s/^period_seconds.*/period_seconds = 60/; s/^sample_seconds.*/sample_seconds = 3/; /^at = "03:00"/d
    s/^\(settle\|purge\)_seconds.*/\1_seconds = 6/; s/^measure_seconds.*/measure_seconds = 18/
    s/^# \(\[leds\]\|\(run\|bus\|uplink\|qal3\|alarm_relay\) = [0-9]\)/\1/"""
TLS = r"""s/^host = "127.0.0.1"/host = "central.example.org"/; s/^# \(\(ca\|cert\|key\)_file\)/\1/
    s/^# \(\[maintenance\]\|key_switch_gpio\)/\1/"""
GPIO_VALVES = f"""[validation.stack_dp]
s_ams = 2.0
settle_seconds = 600
measure_seconds = 600
purge_seconds = 6
zero = {{ gpio = {VALVE}, reference = 0.0 }}
span = {{ gpio = {INVERTED_VALVE}, invert = true, reference = 400.0 }}"""
# The release's gpiozero needs lgpio, a Pi's revision code, and to be told the chip.
RELEASE_PINS = """sudo python3 -m zipfile -e /mnt/wheels/lgpio-* /opt/pins
sudo mv /opt/pins/_lgpio*.so /opt/pins/_lgpio.so
sudo tee /opt/pins/sitecustomize.py <<'END'
import gpiozero.pins.lgpio
gpiozero.pins.local.get_pi_revision = lambda: 0xD04170
gpiozero.Device.pin_factory = gpiozero.pins.lgpio.LGPIOFactory(chip=5)
END
printf '[Service]\\nEnvironment=PYTHONPATH=/opt/pins\\n' | sudo systemctl edit --stdin n2ogw"""
ALARMS_TO_A_FILE = r"""sudo systemd-run busybox nc -ll -p 8099 \
    -e sh -c 'timeout 3 cat >>/tmp/alarms; printf "HTTP/1.0 200 OK\r\n\r\n"'
printf '[alarms]\nurls_file = "alarm-urls"\nevery_seconds = 10\n' | sudo tee -a /etc/n2ogw-central/central.toml
echo json://127.0.0.1:8099 | sudo install -m 640 /dev/stdin /etc/n2ogw-central/alarm-urls
sudo systemctl enable --now n2ogw-alarms"""


@pytest.fixture(scope="module")
def guest():
    folder = IMAGE / "run"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    with boot(folder) as machine:
        machine.run("cp -r /mnt/release /mnt/checkout .")
        yield machine


def edit(guest, script):
    guest.run(f"sudo sed -i {shlex.quote(script)} {SITE}")


def append(guest, text):
    guest.run(
        f"sudo cp -p {SITE} site.before; echo {shlex.quote(text)} | sudo tee -a {SITE}; sudo systemctl reload n2ogw"
    )


def compile_once(guest, modules="gateway.daemon, tools.cli.status, tools.cli.export, tools.cli.cabinet"):
    """The guest's pip compiles nothing, and only root may keep what Python compiles."""
    guest.run(f"sudo /opt/n2ogw/venv/bin/python -c 'import {modules}'")


def problems(guest):
    return {problem["key"]: problem["text"] for problem in guest.report("n2ogw status")["problems"]}


def records(guest):
    return guest.run("n2ogw export records").splitlines()


def wait_until_well(guest, pins=(BUS, UPLINK, RELAY)):
    since = len(guest.history(RUN))
    guest.wait(lambda: len(guest.history(RUN)) > since + 4 and guest.levels(*pins) == "1" * len(pins))


def kill_with_unreadable_settings(guest):
    """Returns the levels of panel and valves while it cannot start. The settings are corrected afterwards."""
    wait_until_well(guest, [RELAY])
    edit(guest, "s/^baudrate/baudrat/; s|/var/lib/n2ogw|/var/lib/lost|")  # so it finds no last good ones
    guest.run(KILL.format("KILL"))
    deadline = time.monotonic() + SAFE_SECONDS
    wait_for(lambda: "1" not in guest.levels(*PANEL) or time.monotonic() > deadline, 2 * SAFE_SECONDS)
    guest.wait(lambda: "baudrat" in guest.run("sudo journalctl -u n2ogw -n 20"))
    levels = guest.levels(*PANEL, VALVE, INVERTED_VALVE)
    edit(guest, "s/^baudrat /baudrate /; s|/var/lib/lost|/var/lib/n2ogw|")
    return levels


def wait_until_central_has_all(guest):
    last = json.loads(records(guest)[-1])

    def has_it():
        receipt = (guest.report("n2ogw status")["uplink"] or {}).get("last_receipt")
        return receipt and receipt["have"] > last["seq"]

    guest.wait(has_it)


def test_the_release_is_installed_and_measures(guest):
    guest.run(COMMISSIONING.block("Install"), where="release")
    compile_once(guest)
    guest.log_out()
    guest.run(
        "sudo cp /etc/n2ogw/99-n2ogw.rules.example /etc/udev/rules.d/99-n2ogw.rules; sudo udevadm control -R"
    )
    guest.plug(False)
    guest.wait(lambda: not guest.run("ls /dev/ttyUSB*", expect=None))
    guest.plug(True)
    edit(guest, SETTINGS)
    guest.run(RELEASE_PINS)
    guest.run("sudo systemctl enable --now n2ogw")
    wait_until_well(guest, [BUS, RELAY])


def test_the_releases_sandbox_keeps_it_from_the_broker(guest):
    assert "Operation not permitted" in problems(guest)["uplink.broker"]


def test_the_releases_relay_says_all_is_well_after_its_death(guest):
    """So the same check, below, can fail."""
    assert kill_with_unreadable_settings(guest)[PANEL.index(RELAY)] == "1"
    wait_until_well(guest, [BUS, RELAY])


def test_an_upgrade_keeps_the_data_and_the_journal(guest):
    guest.wait(lambda: any('"kind":"hourly"' in line for line in records(guest)))
    before = records(guest)
    guest.run("sudo systemctl revert n2ogw")
    assert "Upgraded and running" in guest.run(COMMISSIONING.says("sudo make install"), where="checkout")
    compile_once(guest)
    wait_until_well(guest)
    after = records(guest)
    assert after[: len(before)] == before
    assert len({json.loads(line)["journal"] for line in after}) == 1
    guest.run("n2ogw verify")


def test_uninstalling_keeps_the_data_and_leaves_the_panel_dark(guest):
    guest.run(COMMISSIONING.says("sudo make uninstall"), where="checkout")
    assert guest.levels(*PANEL) == "00000"
    guest.run(f"test -e /var/lib/n2ogw/buffer.db -a -e {SITE} -a ! -e /opt/n2ogw")
    guest.run("sudo rm -r /etc/n2ogw /var/lib/n2ogw; sudo gpasswd -d tech n2ogw; sudo userdel n2ogw")


def test_a_new_gateway_is_installed(guest):
    guest.run(COMMISSIONING.block("Install"), where="checkout")
    guest.log_out()


def test_central_is_installed_with_its_certificates_and_broker(guest):
    guest.run(CENTRAL.block("Install"), where="checkout")
    compile_once(
        guest, "tools.cli.central, central.collecting.certificates, sqlalchemy.dialects.postgresql, psycopg"
    )
    for heading in ("Make the certificates", "Start the broker", "Start the collector"):
        guest.run(CENTRAL.block(heading))
    guest.wait(lambda: "collecting from" in guest.run("sudo journalctl -u n2ogw-central"))


def test_a_new_gateway_is_commissioned(guest):
    says = COMMISSIONING.says
    compile_once(guest)
    scan = says("sudo n2ogw scan --port /dev/serial/by-id/…").replace("…", "*")
    found = guest.report(f"{scan} --last 4 --baudrate 9600 --parity N --wait 1")
    assert [device["address"] for device in found] == [1, 2, 3]
    edit(guest, f"{SETTINGS}\n{TLS}")
    guest.run(says("n2ogw config check"))
    assert "float32" in guest.run(says("sudo n2ogw read NAME").replace("NAME", "n2o_ppm"))
    guest.run(says("sudo install -m 640 ca.pem plant1.pem plant1.key /etc/n2ogw/"), where="n2ogw-ca")
    assert "/dev/gpiochip5 (pinctrl-rp1)" in guest.run(says("sudo n2ogw doctor"))
    guest.run(says("sudo systemctl enable --now n2ogw"))
    wait_until_well(guest)
    guest.wait(lambda: guest.report(says("n2ogw status"))["healthy"])
    guest.run(says("n2ogw check"))
    since = len(guest.history(RUN))
    guest.run(says("n2ogw leds test"))
    guest.wait(lambda: len(guest.history(RUN)) > since)
    assert "ALARM RELAY" in guest.run(says("n2ogw leds"))
    guest.run(f"{AT_CENTRAL} enrol plant1 {guest.report('n2ogw status')['journal']['public_key']}")
    guest.run(f"sudo mkdir -p /media/stick; {COMMISSIONING.block('Back up')}")


def test_records_pass_both_sandboxes_over_tls(guest):
    wait_until_central_has_all(guest)
    guest.run(f"{AT_CENTRAL} verify")
    guest.run("sudo n2ogw doctor")


def test_the_web_view_works_in_its_sandbox(guest):
    compile_once(guest, "scipy.stats, matplotlib.figure, matplotlib.backends.backend_svg, flask, apprise")
    guest.run("sudo systemctl enable --now n2ogw-web")
    for path in ("", "metrics", "gateway/plant1/report.html"):
        guest.run(f"busybox wget -qO page http://127.0.0.1:8080/{path}; grep -q plant1 page")
    guest.run("sudo systemctl disable --now n2ogw-web")


def test_the_key_switch_is_read(guest):
    for grounded in (KEY_SWITCH, -1):
        guest.run(f"echo {grounded} | sudo tee /sys/module/pi_board/parameters/grounded")
        guest.wait(lambda grounded=grounded: ("maintenance" in problems(guest)) == (grounded > 0))


def test_the_sandbox_allows_a_serial_hat_and_names_what_it_refuses(guest):
    guest.run("""sudo mknod -m 660 /dev/ttySC0 c $(awk '$2 == "ttySC" {print $1}' /proc/devices) 0
        sudo mknod -m 660 /dev/ttyXRUSB0 c 266 0; sudo chgrp dialout /dev/ttySC0 /dev/ttyXRUSB0""")
    tables = """[bus.NAME]\nport = "/dev/NAME0"\n[device.NAME]\nbus = "NAME"\naddress = 1
        [channel.NAME]\ndevice = "NAME"\ntable = "input"\nregister = 0\ntype = "int16"\nunit = "%"\n"""
    append(guest, tables.replace("NAME", "ttySC") + tables.replace("NAME", "ttyXRUSB"))
    found = guest.wait(lambda: {"device.ttySC", "device.ttyXRUSB"} <= (now := problems(guest)).keys() and now)
    assert "Inappropriate ioctl" in found["device.ttySC"]  # it opens, but has no UART behind it
    assert "sandbox" in found["device.ttyXRUSB"]
    [refusal] = [one["text"] for one in guest.report("sudo n2ogw doctor") if one["subject"] == "service"]
    assert refusal.endswith("DeviceAllow=char-266 rw")
    guest.run(f"sudo cp -p site.before {SITE}; sudo systemctl reload n2ogw")


def test_relay_lamps_and_valves_go_off_after_sigkill_with_unreadable_settings(guest):
    append(guest, GPIO_VALVES)
    guest.wait(lambda: guest.levels(VALVE, INVERTED_VALVE) == "01")
    guest.run("n2ogw check --channel stack_dp </dev/null &>/dev/null &")
    guest.wait(lambda: guest.levels(VALVE) == "1")
    assert kill_with_unreadable_settings(guest) == "00000" + "01"
    assert "0" not in guest.history(INVERTED_VALVE)  # never open, even for an instant
    guest.run(f"sudo cp -p site.before {SITE}; sudo systemctl restart n2ogw")


def test_the_watchdog_ends_a_frozen_daemon_and_the_relay_drops(guest):
    wait_until_well(guest)
    guest.run(KILL.format("STOP"))
    wait_for(lambda: guest.levels(*PANEL) == "00000", 60 + SAFE_SECONDS)
    assert "Watchdog timeout" in guest.run("sudo journalctl -u n2ogw")
    wait_until_well(guest)


def test_the_relay_drops_and_central_sends_an_alarm_while_the_adapter_is_unplugged(guest):
    guest.run(ALARMS_TO_A_FILE)
    pid = guest.run("systemctl show n2ogw -p MainPID")
    guest.plug(False)
    guest.wait(lambda: guest.levels(RELAY) == "0")
    assert "plug the adapter in" in problems(guest)["device.analyser"]
    guest.wait(lambda: "plug the adapter in" in guest.run("cat /tmp/alarms", expect=None))
    guest.run("sudo systemctl disable --now n2ogw-alarms")
    guest.plug(True)
    wait_until_well(guest)
    assert guest.run("systemctl show n2ogw -p MainPID") == pid


@pytest.mark.parametrize("how", ["reboot", "power cut"])
def test_all_comes_back_by_itself(guest, how):
    guest.run("sync")  # the settings that the tests have edited
    before = records(guest)
    if how == "reboot":
        guest.run("sudo systemctl reboot", expect=None)
    else:
        guest.monitor("system_reset")
    guest.log_out()
    guest.wait_for_boot()
    wait_until_well(guest)
    wait_until_central_has_all(guest)
    assert records(guest)[: len(before)] == before
    guest.run(f"n2ogw verify; {AT_CENTRAL} verify")


def test_the_collector_keeps_tls_to_postgresql(guest):
    database = CENTRAL.block("Use PostgreSQL")
    guest.run("""sudo systemctl start postgresql
        sudo -u postgres psql -c "CREATE USER n2ogw PASSWORD 'guest'" -c 'CREATE DATABASE n2ogw OWNER n2ogw'
        n2ogw central certificates database-ca --broker db.example.org
        sudo cp database-ca/broker.pem /etc/ssl/certs/ssl-cert-snakeoil.pem
        sudo cp database-ca/broker.key /etc/ssl/private/ssl-cert-snakeoil.key; sudo systemctl reload postgresql
        sudo install -m 640 database-ca/ca.pem /etc/n2ogw-central/database-ca.pem
        echo guest | sudo install -m 640 /dev/stdin /etc/n2ogw-central/database-password
        sudo systemctl stop n2ogw-central; sudo usermod --home /home/n2ogw-central n2ogw-central""")

    def has_tls(lines):
        script = shlex.quote("/^database/d; /^\\[central\\]/a " + lines.strip().replace("\n", "\\n"))
        guest.run(
            f"sudo sed -i {script} /etc/n2ogw-central/central.toml; sudo systemctl restart n2ogw-central"
        )
        query = (
            "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'n2ogw'"
        )
        return guest.wait(lambda: guest.run(f'sudo -u postgres psql -Atc "{query}"')) == "t\n"

    # As a server was set up by hand for the release: a home under /home, no sslmode, and at first its unit.
    without_sslmode = re.sub(r'\?[^"]*', "", database)
    unit = "systemd/n2ogw-central.service /etc/systemd/system/; sudo systemctl daemon-reload"
    guest.run(f"sudo cp release/{unit}")
    assert not has_tls(without_sslmode)
    guest.run(f"sudo cp checkout/{unit}")
    assert has_tls(without_sslmode)
    assert has_tls(database)
    guest.run(f"{AT_CENTRAL} enrol plant1 {guest.report('n2ogw status')['journal']['public_key']}")
    guest.wait(lambda: guest.report(f"{AT_CENTRAL} status")["gateways"][0]["last_hour"])


def test_a_card_is_replaced_from_the_backup(guest):
    old = guest.report("n2ogw status")["journal"]
    guest.run("sudo systemctl stop n2ogw; sudo find /var/lib/n2ogw -mindepth 1 -delete")
    guest.run(COMMISSIONING.says("sudo n2ogw restore FILE").replace("FILE", "/media/stick/*.zip"))
    guest.run("sudo systemctl start n2ogw")
    wait_until_well(guest)
    new = guest.report("n2ogw status")["journal"]
    assert new["public_key"] == old["public_key"] and new["id"] != old["id"]
    guest.run("n2ogw verify")
