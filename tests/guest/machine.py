"""A QEMU guest that stands in for a Pi: a shell in it, and its adapter and pins from outside."""

import contextlib
import json
import re
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.markers import Marker

from tests.support.processes import N2OGW, free_port, running, wait_for

ROOT = Path(__file__).parents[2]
IMAGE = ROOT / "build/guest"
RELEASE = "ca5eb0f"
PATIENCE_SECONDS = 600  # an emulated processor on a busy host
_GUEST_PYTHON = {"python_version": "3.13", "python_full_version": "3.13.5"}
_ADAPTER = "usb-serial,chardev=rs485,id=adapter,serial=RS485"


def host(command, **options):
    subprocess.run([str(word) for word in command], check=True, **options)


def pack_checkouts_and_wheels(folder):
    """A second disk, since the guest can reach no package index."""
    files, wheels = folder / "files", IMAGE / "wheels"
    for name in ("release", "checkout"):
        (files / name).mkdir(parents=True)
    script = f"""git archive {RELEASE} | tar -xC {files}/release
        git ls-files -coz --exclude-standard | tar --null --ignore-failed-read -cT - | tar -xC {files}/checkout"""
    host(["bash", "-eo", "pipefail", "-c", script], cwd=ROOT)

    def download(python, *wanted):
        platforms = [f"--platform=manylinux{glibc}_x86_64" for glibc in ("2014", "_2_28", "_2_34")]
        options = ["-q", "--only-binary=:all:", f"--python-version={python}", *platforms, "-d", wheels]
        host([sys.executable, "-m", "pip", "download", *options, *wanted])

    for name, extras in (("release", []), ("checkout", ["central"])):
        table = tomllib.loads((files / name / "pyproject.toml").read_text())
        wanted = [*table["build-system"]["requires"], *table["project"]["dependencies"]]
        wanted += [line for extra in extras for line in table["project"]["optional-dependencies"][extra]]
        # pip would read the markers for the host's Python.
        lines = (files / name / "constraints.txt").read_text().splitlines()
        pins = [line.partition(";") for line in lines]
        pins = [pin for pin, _, marker in pins if not marker or Marker(marker).evaluate(_GUEST_PYTHON)]
        (folder / "pins.txt").write_text("\n".join(pins))
        download("3.13", "-c", folder / "pins.txt", *wanted)
    download("3.12", "lgpio==0.2.2.0")  # for the release; there is none for 3.13, and this one loads there
    host(["cp", "-r", wheels, files])
    host(["mke2fs", "-q", "-t", "ext4", "-d", files, folder / "files.img", "1G"], stdout=subprocess.DEVNULL)


def accelerator():
    """KVM only if this kernel boots under it, which a /dev/kvm inside another guest does not promise."""
    command = (
        f"qemu-system-x86_64 -accel kvm -cpu max -nographic -nic none -no-reboot -kernel {IMAGE}/vmlinuz"
    )
    with contextlib.suppress(subprocess.SubprocessError):
        host([*command.split(), "-append", "panic=-1"], timeout=10, capture_output=True, input=b"")
        return ["-accel", "kvm", "-cpu", "max"]
    return ["-accel", "tcg,tb-size=1024", "-cpu", "Nehalem"]  # the least that NumPy's wheels need


@contextlib.contextmanager
def boot(folder):
    pack_checkouts_and_wheels(folder)
    example = (ROOT / "config/examples/site.toml").read_text()
    (folder / "site.toml").write_text(re.sub(r'(?m)^port = "/dev.*', 'port = "rs485.pty"', example))
    guest = Guest(folder)
    with running([*N2OGW, "simulate", "-c", folder / "site.toml"], stdout=subprocess.DEVNULL):
        wait_for((folder / "rs485.pty").exists)
        options = f"""-m 3072 -smp 2 -nodefaults -display none -kernel {IMAGE}/vmlinuz -initrd {IMAGE}/initrd
            -drive file={IMAGE}/card.img,if=virtio,format=raw,snapshot=on
            -drive file=files.img,if=virtio,format=raw,readonly=on
            -serial file:console.log -debugcon file:pins.log -qmp unix:qmp,server,nowait
            -netdev user,id=host,restrict=on,ipv6=off,hostfwd=tcp:127.0.0.1:{guest.port}-10.0.2.15:22
            -device virtio-net-pci,netdev=host,romfile= -device virtio-rng-pci -device qemu-xhci
            -chardev serial,id=rs485,path={(folder / "rs485.pty").resolve()} -device {_ADAPTER}"""
        kernel = "console=ttyS0 rw mitigations=off cryptomgr.notests"
        with running(["qemu-system-x86_64", *accelerator(), *options.split(), "-append", kernel], cwd=folder):
            guest.wait_for_boot()
            try:
                yield guest
            finally:
                (folder / "journal.log").write_text(guest.run("sudo journalctl", expect=None))
                guest.log_out()


class Guest:
    def __init__(self, folder):
        self.folder, self.port, self.boot_id = folder, free_port(), ""

    def run(self, script, expect=0, where="~"):
        """As the user `tech`. Returns what it printed; on a failure the log of commands is in the report."""
        quiet = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        result = subprocess.run([*self._ssh(), f"set -eo pipefail; cd {where}\n{script}"], **quiet)
        with (self.folder / "commands.log").open("a") as log:
            print(f"$ {script}\n{result.stdout}{result.stderr}", file=log)
        assert "Traceback" not in result.stderr, result.stderr
        assert expect in (None, result.returncode), f"$ {script}\n{result.stdout}{result.stderr}"
        return result.stdout

    def report(self, command):
        return json.loads(self.run(f"{command} --json", expect=None))

    def wait(self, condition):
        return wait_for(condition, PATIENCE_SECONDS, pause=1)

    def log_out(self):
        subprocess.run([*self._ssh(), "-O", "exit"], capture_output=True)

    def wait_for_boot(self):
        def new_id():
            return self.run("cat /proc/sys/kernel/random/boot_id", expect=None) not in ("", self.boot_id)

        self.wait(new_id)
        self.boot_id = self.run("cat /proc/sys/kernel/random/boot_id")
        self.run("systemctl is-system-running --wait", expect=None)

    def history(self, pin):
        """Every level that the pin has had, oldest first: 0, 1, or - while it is not driven."""
        return "".join(
            "01-"[byte >> 6] for byte in (self.folder / "pins.log").read_bytes() if byte & 63 == pin
        )

    def levels(self, *pins):
        return "".join(self.history(pin)[-1] for pin in pins)

    def plug(self, is_in):
        self.monitor(f"device_add {_ADAPTER}" if is_in else "device_del adapter")

    def monitor(self, line):
        with socket.socket(socket.AF_UNIX) as monitor, monitor.makefile("rw") as stream:
            monitor.connect(str(self.folder / "qmp"))
            for command, arguments in (
                ("qmp_capabilities", {}),
                ("human-monitor-command", {"command-line": line}),
            ):
                print(json.dumps({"execute": command, "arguments": arguments}), file=stream, flush=True)
                reply = next(found for found in map(json.loads, stream) if found.keys() & {"return", "error"})
                assert reply.get("return") in ({}, ""), reply

    def _ssh(self):
        options = f"""StrictHostKeyChecking=no UserKnownHostsFile=/dev/null BatchMode=yes ConnectTimeout=30
            ControlMaster=auto ControlPersist=yes ControlPath={self.folder}/ssh ServerAliveInterval=60"""
        login = f"ssh -q -F /dev/null -i {IMAGE}/key -p {self.port} tech@127.0.0.1"
        return [*login.split(), *(f"-o{option}" for option in options.split())]


class Page:
    """A page of the manual, as the source of the commands that are run."""

    def __init__(self, name):
        self._text = (ROOT / "docs" / name).read_text()

    def block(self, heading):
        return re.search(rf"(?ms)^## {heading}$.*?^```\w+\n(.*?)^```", self._text)[1]

    def says(self, command):
        assert f"`{command}`" in self._text
        return command
