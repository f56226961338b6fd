import base64
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import reward, train
from scipy import stats

import cmore
from cmore.optimizers.history import Record
from cmore.report import sensitivity
from cmore.report.advice import advise
from cmore.report.watch import render_watch

NOISE = np.random.default_rng(0).normal(size=5000)


@pytest.mark.filterwarnings("ignore:a reward is NaN")
@pytest.mark.parametrize(
    ("scored", "expected"),
    [
        (reward, "collapsed"),
        (lambda p, c: NOISE[(c[:, 0] * 1e9).astype(int) % 5000], "explains nothing about"),
        (lambda p, c: 0 * p[:, 0], "single reward"),
        (lambda p, c: np.where(c[:, 0] > 0, np.nan, reward(p, c)), "nothing from a failure"),
    ],
)
def test_advice_names_the_trouble(scored, expected):
    optimizer = train(cmore.CMORE(np.zeros(3), 1, 2, seed=0), 1500, scored)
    assert expected in " ".join(advise(optimizer.history, optimizer.policy))


def test_a_healthy_run_gets_no_advice():
    optimizer = train(cmore.CMORE(np.zeros(3), 1, 2, seed=0, kl_bound=0.05), 600)
    assert advise(optimizer.history, optimizer.policy) == []


def test_batches_of_one_rollout_are_not_taken_for_a_constant_reward():
    history = [Record(n, n, 0, NOISE[n], 0.0, None, 1.0) for n in range(1, 31)]
    assert advise(history, cmore.GlobalCMORE([0], 1, 1).policy) == []


def test_the_watch_view_is_one_fragment_with_no_script_or_style(tmp_path):
    name = "<script>温度"
    tables = {"params": {"x": {"low": 0, "high": 1}}, "outcomes": {name: {"min": 0}}}
    problem = cmore.Problem.from_dict(tables | {"goal": "maximize"})
    study = cmore.Study.create(tmp_path / "s.db", problem)
    assert "too early" in render_watch(study)
    study.tell(study.ask({}), 1.0, [1550.3])
    html = render_watch(study)
    assert html.lstrip().startswith('<div class="watch">')
    assert not re.search("<script|<style|style=|href=", html)
    assert "<figcaption>&lt;script&gt;温度</figcaption>" in html
    drawn = base64.b64decode(re.search('svg\\+xml;base64,([^"]*)', html)[1])
    assert b"<text" in drawn and b'<use xlink:href="#DejaVu' not in drawn


def test_bars_rank_variables_by_their_effect_not_their_units():
    policy = cmore.LinearGaussianPolicy([0], [[1.0, 0.01]], [[1.0]], (2,))
    contexts = np.array([[-1, -300], [1, 300]])
    shares = sensitivity.variable_shares(policy, contexts, ["angle", "force"])
    assert list(shares) == ["force", "angle"]
    bars = sensitivity.share_bars(shares).axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx([75, 25])


def test_an_empty_study_and_a_checkpoint_have_self_contained_reports(cli):
    cli("init", "s.db", "--params", 1, "--sigma", 1, "--context-shape", "8x8")
    cli("report", "s.db")
    assert "too early" in Path("report.html").read_text()
    train(cmore.CMORE(np.zeros(3), 1, 2, seed=0), 200).save("run.npz")
    cli("report", "run.npz")
    links = re.findall(r'(?:src|href)="(.{5})', Path("report.html").read_text())
    assert links == ["data:"] * 5


@pytest.mark.filterwarnings("ignore:the context's heat is far outside")
def test_a_report_starts_with_the_answers_and_shows_what_was_set_aside(cli):
    tables = {
        "goal": "minimize",
        "params": {"压力$^$": {"low": 0.1, "high": 10, "log": True}},
        "context": {"<i>": {"choices": ["_a", "$b^$"]}, "heat": {}},
    }
    study = cmore.Study.create("s.db", cmore.Problem.from_dict(tables), seed=0)
    rng = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="9999"):
        for i in range(41):
            heat = 9999 if i == 30 else rng.uniform(-1, 1)
            trial = study.ask({"<i>": ["_a", "$b^$"][i % 2], "heat": heat})
            study.tell(trial, 5 + (np.log(trial.params[0]) - i % 2 - min(heat, 1)) ** 2)
        study.amend(3, 4.25)
    assert not cli("report", "s.db").err
    page = Path("report.html").read_text()
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[:3] == ["Is it learning?", "What should I set?", "Should I stop?"]
    assert headings[-2:] == ["Amended trials", "Inside the optimiser"]
    assert "wild reading of heat: 1 trial," in page
    assert "<td>3</td><td>4.25</td>" in page.split("Worst trials")[0]  # the lowest cost is best
    assert "<figcaption>压力$^$</figcaption>" in page and "<i>" not in page


def test_a_checkpoint_of_growing_batches_gives_its_rollouts_own_means(cli):
    optimizer, rng = cmore.GlobalCMORE([0], 1, 1, seed=0), np.random.default_rng(0)
    rewards = np.append(rng.normal(0, 1, 12), rng.normal(50, 1, 12))
    optimizer.tell(rng.normal(size=24), rng.normal(size=(24, 1)), rewards)
    optimizer.save("run.npz")
    cli("report", "run.npz")
    low, high = stats.ttest_1samp(rewards[12:], 0).confidence_interval(0.9)
    shown = re.search(
        r"last 12 trials averaged \S+ \((\S+) to (\S+)\)", Path("report.html").read_text()
    )
    assert list(map(float, shown.groups())) == pytest.approx([low, high], abs=0.06)


@pytest.mark.parametrize("shape", [(8, 10), (3, 8, 10)])
def test_a_linear_policys_directions_are_its_singular_vectors(shape):
    gain = np.zeros((2, *shape))
    gain[0, ..., 2, 7], gain[1, ..., 5, 1] = 1, 30  # the second explores ten times as widely
    policy = cmore.LinearGaussianPolicy([0, 0], gain.reshape(2, -1), np.diag([1, 10]), shape)
    drawn = sensitivity.pixel_directions(policy).axes
    assert [axes.get_title() for axes in drawn] == ["1: 90%", "2: 10%"]
    peaks = [np.argwhere(np.abs(axes.images[0].get_array()) > 0.1).tolist() for axes in drawn]
    assert peaks == [[[5, 1]], [[2, 7]]]
