"""examples/weld.sh: a machine with targets and a limit, tuned from the shell."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from helpers import ROOT

import cmore

MAX_PEAK = 334
START = 150, 8


def weld(current, speed, thickness):
    """The script's machine without its noise: the cost of its misses, and its peak temperature."""
    power, dwell, thin = current / 200, 6 / speed, 3 / thickness
    depth = 2.4 * power**1.5 * dwell**0.4 * thin**0.3
    width = 6 * power**0.4 * dwell**0.6
    cost = np.hypot((depth - 2.4) / 0.2, (width - 6) / 0.5) / np.sqrt(2)
    return cost, 20 + 280 * power * dwell**0.5 * thin**0.7


def test_the_welder_is_tuned_in_30_welds_without_overheating(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = ["bash", ROOT / "examples/weld.sh"]
    out = subprocess.check_output(script, cwd=tmp_path, env=os.environ | {"PATH": path}, text=True)
    assert "Is it learning?" in out and "peak" in out
    lines = re.findall(r"expect depth (\S+) .* peak (\d+) .*\"depth\": (\S+),.*: (\d+)}", out)
    depth, peak, measured_depth, measured_peak = np.array(lines[-10:], dtype=float).T
    assert len(lines) == 27 and out.count("(start)") >= 3  # the first three have no forecast
    np.testing.assert_allclose(depth, measured_depth, atol=0.15)
    np.testing.assert_allclose(peak, measured_peak, atol=10)
    study = cmore.Study(tmp_path / "weld.db")
    trials = list(study.trials())
    assert [trial.status for trial in trials] == ["completed"] * 30
    assert tuple(trials[0].params) == START
    assert max(weld(*trial.params, *trial.context)[1] for trial in trials) <= MAX_PEAK

    plates = np.linspace(2.05, 3.95, 20)  # none of which was welded
    settings = np.array([study.predict([thickness]) for thickness in plates])
    assert (settings[:, 0] % 5 == 0).all() and (settings[:, 1] == settings[:, 1].round(1)).all()
    costs, peaks = weld(*settings.T, plates)
    assert peaks.max() <= MAX_PEAK

    grid = np.meshgrid(np.arange(100, 301, 5), np.arange(20, 121) / 10, plates)
    all_costs, all_peaks = weld(*grid)
    best = np.where(all_peaks <= MAX_PEAK, all_costs, np.inf).min(axis=(0, 1))
    assert best[0] > all_costs.min(axis=(0, 1))[0] + 0.1  # so the limit is in the way
    start = weld(*START, plates)[0]
    assert (start - costs).sum() / (start - best).sum() > 0.8
