import base64
import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import reward, train
from PIL import Image
from scipy import stats

import cmore
from cmore.policy.network import linear_layers
from cmore.report import sensitivity
from cmore.report.advice import advise
from cmore.report.frames import Viewer
from cmore.vision import discovery
from cmore.vision.encoder import Encoder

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


def pictures(page):
    """The frames in a page, by their description."""
    found = re.findall(r'alt="([^"]*)" src="data:image/jpeg;base64,([^"]*)"', page)
    return {alt: Image.open(io.BytesIO(base64.b64decode(data))) for alt, data in found}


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
    assert "wild reading of heat: 1 rollout," in page
    assert "<td>3</td><td>4.25</td>" in page.split("Worst trials")[0]  # the lowest cost is best
    assert "<figcaption>压力$^$</figcaption>" in page and "<i>" not in page


def bright_spot_policy(shape, sensors):
    """A policy whose encoder has one keypoint, on the brightest thing in a frame."""
    encoder = Encoder(shape)
    cells = encoder.split(np.random.default_rng(0).uniform(size=(4, *shape)))[0]
    channels = encoder.pictures(np.zeros((1, *shape))).shape[3]
    sight = discovery.surroundings(cells, channels, None)
    detector = np.eye(next(sight.traits(cells)).shape[1], dtype=np.float32)[[channels]]
    encoder = Encoder(shape, sight.seeking(detector, cells), np.arange(2))
    layers = linear_layers(np.zeros(2), np.eye(2 + sensors, 2))
    flat = (int(np.prod(shape)) + sensors,) if sensors else shape
    return cmore.NetworkPolicy(layers, np.eye(2), flat, encoder=encoder)


@pytest.mark.parametrize(
    ("shape", "level", "sensors"),
    [((24, 32, 3), 200, 0), ((24, 32), 0.9, 0), ((3, 24, 32), 200, 2), ((120, 160), 40_000, 0)],
)
def test_a_keypoint_is_ringed_on_the_users_frame(cli, shape, level, sensors):
    policy = bright_spot_policy(shape, sensors)
    study = cmore.Study.create("s.db", cmore.GlobalCMORE.from_policy(policy))
    height, width = sorted(shape)[-2:]
    frame = np.full((height, width), level / 4)
    frame[height // 6 : height // 3, 11 * width // 16 : 13 * width // 16] = level
    frame = np.broadcast_to(frame[..., None] if shape[-1] == 3 else frame, shape)
    study.tell(study.ask(np.append(frame, np.ones(sensors)) if sensors else frame), 1.0)
    cli("report", "s.db")
    shown = np.array(pictures(Path("report.html").read_text())["trial 1"], float)
    rows, columns = np.nonzero(shown[..., 0] - shown[..., 2] > 150)  # yellow, in a grey frame
    assert shown.shape == (288, 384, 3)
    assert [rows.mean(), columns.mean()] == pytest.approx([72, 288], abs=3)
    assert shown[72, 288, 0] > shown[200, 100, 0] + 100


def test_a_policy_with_no_keypoints_says_what_it_uses():
    def described(**changes):
        encoder = replace(policy.encoder, **changes)
        return Viewer(replace(policy, encoder=encoder), encoder).describe()

    policy = bright_spot_policy((24, 32), 0)
    blind = replace(policy.encoder.sight, detectors=policy.encoder.sight.detectors[:0])
    assert "1 keypoint," in described() and "components" not in described()
    assert "also uses 2 components" in described(columns=np.array([0, 1, 8, 9]))
    assert "no keypoints. It uses 2 components" in described(sight=blind)
    assert "nothing from the frames yet" in described(sight=None, columns=np.arange(0))


def test_a_checkpoint_of_growing_batches_gives_its_rollouts_own_means(cli):
    optimizer, rng = cmore.GlobalCMORE([0], 1, 1, seed=0), np.random.default_rng(0)
    rewards = np.append(rng.normal(0, 1, 12), rng.normal(50, 1, 12))
    optimizer.tell(rng.normal(size=24), rng.normal(size=(24, 1)), rewards)
    optimizer.save("run.npz")
    cli("report", "run.npz")
    low, high = stats.ttest_1samp(rewards[12:], 0).confidence_interval(0.9)
    shown = re.search(
        r"last 12 rollouts averaged \S+ \((\S+) to (\S+)\)", Path("report.html").read_text()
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
