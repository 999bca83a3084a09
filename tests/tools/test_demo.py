import re
import shlex
import subprocess
import sys

import pytest

from tests.support.processes import n2ogw


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_demo_tells_its_story_outside_the_checkout(tmp_path):
    result = n2ogw("demo", "--seconds", 0, cwd=tmp_path)
    rows = [
        re.split(r"\s*│\s*", line)[1:-1] for line in result.stdout.splitlines() if re.search(r"\d+/720", line)
    ]
    assert [(row[4], row[7]) for row in rows] == [("yes", "yes"), ("yes", "NO"), ("yes", "yes")]
    assert re.search(r"check 4[5-8]", result.stdout)  # 240 s of 5 s samples
    assert "check of n2o_ppm (steady" in result.stderr
    assert re.search(r"broker goes away.*UPLINK\s+LED:\s+slow", result.stderr, re.DOTALL)
    assert len(re.findall(r"^\d\d:\d\d ", result.stderr, re.MULTILINE)) <= 12
    assert "Synthetic data" in (tmp_path / "n2ogw-demo/eu-ets.html").read_text()

    assert re.search(
        r"abatement fails.*status: n2o_ppm is above its measuring range", result.stderr, re.DOTALL
    )
    said = " ".join(result.stdout.split())
    # 40 minutes at 2,914 mg/Nm3 and 20 at 590, in 44,600 Nm3/h, are 95 kg.
    assert re.search(r"n2o was above its measuring range in 1 hour .*? Affected: 0.09[3-7] t N2O", said)
    assert re.search(r"stack_flow reads low: 17,\d+ Nm3/h, where .*? imply 4[45],\d+", said)
    check, serve = (shlex.split(line) for line in result.stdout.splitlines()[-3::2])
    assert subprocess.run(check, cwd=tmp_path, capture_output=True).returncode == 0
    assert serve[1:4] == ["central", "serve", "--db"]
    assert (
        '"n2o_t"' in n2ogw("calc", "eu-ets", *serve[3:], "--gateway", "plant1", "--json", cwd=tmp_path).stdout
    )


@pytest.mark.parametrize(("words", "extra"), [("demo", "demo"), ("calc eu-ets --example", "central")])
def test_a_missing_extra_is_named(tmp_path, words, extra):
    script = "import sys; sys.modules['numpy'] = None; from tools.cli import main; main()"
    command = [sys.executable, "-c", script, *words.split()]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 2
    assert f'pip install ".[{extra}]"' in result.stderr
