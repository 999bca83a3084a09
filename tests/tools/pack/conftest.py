import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

COMMON = ("numpy", "python_calamine", "_cffi_backend")


def bare_python(folder, signatures):
    """A virtual environment with the verifier's three libraries, and not this project."""
    venv.create(folder, symlinks=True)
    [packages] = folder.glob("lib/*/site-packages")
    for path in Path(sysconfig.get_path("platlib")).iterdir():
        if path.name.startswith((*COMMON, signatures)):
            (packages / path.name).symlink_to(path)
    python = [folder / "bin" / "python", "-I"]
    assert subprocess.run([*python, "-c", "import central"], capture_output=True, check=False).returncode
    return python


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    return bare_python(tmp_path_factory.mktemp("verifier"), "nacl")


@pytest.fixture
def python_with_cryptography(tmp_path):
    return bare_python(tmp_path / "verifier", "cryptography")
