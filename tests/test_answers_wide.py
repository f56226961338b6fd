"""What `status` and the report say of a spectrum, or of many sensors."""

import re

import numpy as np
import pytest

import cmore
from cmore.report.machine import render_machine

N_TRIALS = 50


def logged(path, context, contexts, effects):
    """A machine whose miss is the context's effect less the parameter."""
    tables = {"params": {"air": {"low": -3, "high": 3}}, "context": context}
    tables["outcomes"] = {"miss": {"target": 0, "tolerance": 0.3}}
    study = cmore.Study.create(path, cmore.Problem.from_dict(tables), batch_size=N_TRIALS, seed=0)
    rng = np.random.default_rng(1)
    air = rng.uniform(-2, 2, N_TRIALS)
    misses = effects - air + rng.normal(0, 0.05, N_TRIALS)
    study.add((c, [a], None, [y]) for c, a, y in zip(contexts, air, misses, strict=True))
    return study


def test_of_eighty_sensors_only_the_two_that_matter_are_named(cli, tmp_path):
    readings = np.random.default_rng(0).normal(size=(N_TRIALS, 80))
    sensors = {f"s{j}": {} for j in range(80)} | {"line": {"choices": ["a", "b"]}}
    contexts = [[*row, "ab"[i % 2]] for i, row in enumerate(readings.tolist())]
    study = logged(tmp_path / "s.db", sensors, contexts, readings[:, 17] - 0.6 * readings[:, 42])
    said = " ".join(cli("status", "s.db").out.split())
    assert "Of the 80 sensors, the study uses s17 and s42." in said
    assert set(re.findall(r"\bs\d+", said)) == {"s17", "s42"}
    assert re.findall(r'class="name">(s\d+)', render_machine(study))[:2] == ["s17", "s42"]


@pytest.mark.parametrize("matters", [True, False])
def test_a_spectrum_is_drawn_with_its_weight_on_the_band_that_matters(tmp_path, matters):
    rng = np.random.default_rng(0)
    amounts = rng.normal(size=(N_TRIALS, 3))
    bands = np.exp(-(((np.arange(200) - np.array([[40], [100], [160]])) / 10) ** 2))
    spectra = amounts @ bands + rng.normal(0, 0.05, (N_TRIALS, 200))
    context = {"load": {}, "nir": {"shape": [200]}}
    contexts = [[rng.uniform(), spectrum] for spectrum in spectra]
    html = render_machine(logged(tmp_path / "s.db", context, contexts, matters * amounts[:, 1]))
    assert ("The weight of each value of nir" in html) == matters
    if matters:
        assert int(re.search(r"nir_(\d+)", html)[1]) == pytest.approx(100, abs=12)
    else:
        assert "no effect of the 200 values of nir" in html
