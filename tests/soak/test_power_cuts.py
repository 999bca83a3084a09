"""Real power cuts: ext4 on a loop device is shut down without flushing its log, and mounted again."""

import fcntl
import os
import random
import struct
import subprocess
import time
from contextlib import closing

import pytest

from buffer.logbook import Logbook
from buffer.store import Store
from config.loader import load_site
from gateway.control.socket import ask
from gateway.evidence.history import stored_frames
from tests.support.plant import daemon, simulated
from tests.support.processes import n2ogw, need
from tests.support.rig import site_text, write_site

pytestmark = pytest.mark.soak
EXT4_IOC_SHUTDOWN, NO_LOG_FLUSH = 0x8004587D, 2
LOOP_DEVICE_MAJOR = 7
SAMPLE_SECONDS = 0.5


def cut_power(card):
    descriptor = os.open(card, os.O_RDONLY)
    try:
        # With the card unmounted, the call would shut down the machine's own disk.
        assert os.major(os.fstat(descriptor).st_dev) == LOOP_DEVICE_MAJOR and card.is_mount()
        fcntl.ioctl(descriptor, EXT4_IOC_SHUTDOWN, struct.pack("I", NO_LOG_FLUSH))
    finally:
        os.close(descriptor)


def contents(folder):
    with closing(Store.for_reading(folder)) as store:
        return (
            [row.payload for row in store.stream()],
            Logbook(folder).entries(),
            list(stored_frames(store, 0, 2**60)),
        )


@pytest.mark.parametrize(("cuts", "setting", "allowed_seconds"), [(50, "", 10), (15, "sync_seconds = 0", 0)])
def test_power_cuts(tmp_path, cuts, setting, allowed_seconds):
    if os.geteuid():
        pytest.skip("mounting needs root")
    card, image, chance = tmp_path / "card", tmp_path / "card.img", random.Random(cuts)
    card.mkdir()
    subprocess.run([need("mkfs.ext4"), "-q", "-b", "4096", image, "256M"], check=True)
    text = site_text(gateway=f"sample_seconds = {SAMPLE_SECONDS}\nperiod_seconds = 30\n{setting}")
    site_file = write_site(tmp_path, text.replace('"data"', '"card/data"'))
    site, losses = load_site(site_file), []
    subprocess.run(["mount", "-o", "loop", image, card], check=True)
    try:
        with simulated(site_file, lambda name, channel: random.gauss(300, 2)):
            for cut in range(cuts):
                with daemon(site_file) as process:
                    n2ogw("verify", "-c", site_file)
                    time.sleep(chance.uniform(0, 18 if allowed_seconds else 3))
                    if cut % 4 == 0:
                        ask(
                            site,
                            "log",
                            entry={"time": "2026-03-01T10:00:00Z", "type": "note", "why": f"cut {cut}"},
                        )
                    records, entries, frames = contents(card / "data")
                    cut_power(card)
                    process.kill()
                subprocess.run(["umount", card], check=True)
                subprocess.run(["mount", "-o", "loop", image, card], check=True)
                records_after, entries_after, frames_after = contents(card / "data")
                assert (records_after[: len(records)], entries_after) == (records, entries)
                losses.append(len(set(frames) - set(frames_after)) * SAMPLE_SECONDS)
        assert not list((card / "data").glob("*damaged*"))
        n2ogw("verify", "-c", site_file)
    finally:
        subprocess.run(["umount", "--lazy", card], check=False)
    print(f"\n{cuts} cuts lost at most {max(losses)} s of frames, and {sum(losses) / cuts:.1f} s on average")
    assert max(losses) <= allowed_seconds
    assert allowed_seconds == 0 or max(losses) > 0  # or the cuts were no cuts
