import re
from pathlib import Path

import numpy as np
import pytest
from helpers import reward, train

import cmore
from cmore.report import plots
from cmore.report.advice import advise

NOISE = np.random.default_rng(0).normal(size=5000)


@pytest.mark.filterwarnings("ignore:a reward is NaN")
@pytest.mark.parametrize(
    ("scored", "expected"),
    [
        (reward, "collapsed"),
        (lambda p, c: NOISE[(c[:, 0] * 1e9).astype(int) % 5000], "explains nothing about"),
        (lambda p, c: 0 * p[:, 0], "single reward"),
        (lambda p, c: np.where(c[:, 0] > 0, np.nan, reward(p, c)), "failures teach nothing"),
    ],
)
def test_advice_names_the_trouble(scored, expected):
    history = train(cmore.CMORE(np.zeros(3), 1, 2, seed=0), 1500, scored).history
    assert expected in " ".join(advise(history, 3))


def test_a_healthy_run_gets_no_advice():
    history = train(cmore.CMORE(np.zeros(3), 1, 2, seed=0, kl_bound=0.05), 600).history
    assert advise(history, 3) == []


def test_bars_rank_variables_by_their_effect_not_their_units():
    policy = cmore.LinearGaussianPolicy([0], [[1.0, 0.01]], [[1.0]], (2,))
    axes = plots.attention(policy, np.array([[-1, -300], [1, 300]]), ["angle", "force"]).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["angle", "force"]
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([25, 75])


def test_an_empty_study_and_a_checkpoint_have_self_contained_reports(cli):
    cli("init", "s.db", "--params", 1, "--sigma", 1, "--context-shape", "8x8")
    cli("report", "s.db")
    assert "too early" in Path("report.html").read_text()
    train(cmore.CMORE(np.zeros(3), 1, 2, seed=0), 200).save("run.npz")
    cli("report", "run.npz")
    links = re.findall(r'(?:src|href)="(.{5})', Path("report.html").read_text())
    assert links == ["data:"] * 6
