"""The laboratory and spectrum examples, the guide's plate, and the examples in docstrings."""

import doctest
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import cmore
from cmore.problem import problem as problem_module
from cmore.run import loop
from cmore.study import study as study_module

EXAMPLES = ROOT / "examples"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])


def test_the_laboratory_finds_each_substrates_ligand_in_three_plates():
    example = runpy.run_path(str(EXAMPLES / "lab.py"), run_name="__main__")
    study = cmore.Study("lab.db")
    trials = list(study.trials())
    assert [trial.status for trial in trials] == ["completed"] * 36
    assert all(len({t.named["temperature"] for t in trials[i : i + 12]}) == 1 for i in (0, 12, 24))
    for halide in ("bromide", "chloride"):
        assert example["true_yield"](halide, **study.forecast([halide]).named) > 80  # of 95


def test_the_guides_commands_run_a_plate(cli):
    guide = (ROOT / "docs/your-own-robot.md").read_text()
    (block,) = re.findall(r"```sh\n(cmore init lab\.db.*?)```", guide, re.S)
    run_plate = runpy.run_path(str(EXAMPLES / "lab.py"))["run_plate"]
    shutil.copy(EXAMPLES / "lab.toml", ".")
    Path("substrates.csv").write_text("halide\nbromide\nchloride\n")
    for _, *words in filter(
        None, (shlex.split(line, comments=True) for line in block.splitlines())
    ):
        if words[0] == "import":
            run_plate(Path(words[-1]), np.random.default_rng(0))
        cli(*words)
    assert cmore.Study("lab.db").status() == {
        "completed": 12,
        "pending": 0,
        "failed": 0,
        "updates": 1,
    }


@pytest.mark.filterwarnings("ignore:the context")
def test_the_dryer_misses_its_target_far_less_with_its_spectrum(capsys):
    runpy.run_path(str(EXAMPLES / "spectrum.py"), run_name="__main__")
    fixed, tuned = map(float, re.findall(r"mean miss ([\d.]+)", capsys.readouterr().out))
    assert tuned < fixed / 3


@pytest.mark.parametrize("module", [study_module, loop, problem_module])
def test_the_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed
