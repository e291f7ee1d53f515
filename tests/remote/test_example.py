import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_remote_decisions_match_the_plain_model_in_one_pass_each():
    script = Path(__file__).parents[2] / "examples" / "remote_decision.py"
    printed = subprocess.check_output([sys.executable, script, "--model=distilbert/distilgpt2"], text=True)
    decisions = re.findall(r"tive ([\d.]+) \(plain model: ([\d.]+)\), (\d+) round trips", printed)
    assert len(decisions) == 4
    for probability, plain, trips in decisions:
        assert float(probability) == pytest.approx(float(plain), abs=0.01)
        assert int(trips) == 6 * 4 + 1, "four layers in each of six blocks, and the head"
