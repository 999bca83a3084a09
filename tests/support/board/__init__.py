"""A board of GPIO chips for child processes."""

import os
from pathlib import Path

PI_5 = {"gpiochip11": "gpio-brcmstb@107d508500", "gpiochip15": "pinctrl-rp1"}


class Board:
    def __init__(self, folder, files=PI_5):
        self.folder = folder / "board"
        self.folder.mkdir()
        for name, text in files.items():
            (self.folder / name).write_text(text)
        search_path = os.pathsep.join(
            filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
        )
        self.env = os.environ | {"PYTHONPATH": search_path, "FAKE_BOARD": str(self.folder)}

    def levels(self, *pins):
        paths = [self.folder / f"line-{pin}" for pin in pins]
        return "".join((path.exists() and path.read_text()) or "-" for path in paths)
