"""The study's commands."""

import csv
import io
import json
import random
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import typer
from helpers import ROOT, best, cost, reward, sample, shell
from PIL import Image

import cmore
from cmore.cli import app, fast_path

INIT = ["--params", 3, "--sigma", 1, "--context-shape", 2, "--batch-size", 10, "--seed", 0]
UNSET = (None, False, (), [])
NAMES = ["=1+1", "<b>$x^$", "'); DROP TABLE trials;--"]


@pytest.mark.slow
def test_ask_and_tell_learn_a_policy_that_exports(cli):
    cli("init", "s.db", *INIT, "--mean=-1,0,1", "--bounds=-5:5")
    for context in sample(120, np.random.default_rng(0)):
        asked = json.loads(cli("ask", "s.db", f"--context={context[0]},{context[1]}").out)
        value = reward(np.array(asked["params"]), context)
        cli("tell", "s.db", "--trial", asked["trial"], "--reward", f"{value:e}")
    cli("ask", "s.db", "--context", "-1,0")
    assert json.loads(cli("tell", "s.db", "--trial", 121, "--failed").out)["status"] == "failed"
    counts = json.loads(cli("status", "s.db", "--json").out)
    assert counts == {"completed": 120, "pending": 0, "failed": 1, "updates": 12}
    cli("export", "s.db", "--policy", "p.npz")
    policy = cmore.LinearGaussianPolicy.load("p.npz")
    assert cost(policy) < 1e-3
    predicted = json.loads(cli("predict", "s.db", "--context=0.1,-0.5").out)["params"]
    assert predicted == policy.predict([0.1, -0.5]).tolist()


def test_the_shell_and_python_see_the_same_picture(cli):
    pixels = np.random.default_rng(0).integers(0, 256, (48, 64, 3)).astype(np.uint8)
    Image.fromarray(pixels).save("frame.png")
    cli("init", "s.db", "--params", 2, "--sigma", 1, "--context-shape", "24x32x3")
    cli("ask", "s.db", "frame.png")
    study = cmore.Study("s.db")
    np.testing.assert_array_equal(study.ask(pixels).context, next(study.trials()).context)


def test_trials_export_exactly_with_names_as_text(cli):
    for name in ("a.db", "b.db"):
        cli("init", name, *INIT, "--names", ",".join(NAMES), "--context-names", "@x,<script>")
    study = cmore.Study("a.db")
    for i, context in enumerate(sample(13, np.random.default_rng(0))):
        trial = study.ask(context)
        if i:
            study.tell(trial.id, reward(trial.params, context) if i != 5 else np.nan)
    cli("export", "a.db", "--trials", "t.csv")
    header = next(csv.reader(Path("t.csv").read_text().splitlines()))
    assert header[3:8] == ["'=1+1", *NAMES[1:], "'@x", "<script>"]
    for name, new in [("b.db", 12), ("b.db", 0), ("a.db", 0)]:
        assert json.loads(cli("import", name, "t.csv").out)["imported"] == new
    np.testing.assert_array_equal(cmore.Study("b.db").policy.gain, study.policy.gain)
    cli("report", "a.db")
    page = Path("report.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page and "<b>" not in page


def test_context_columns_are_matched_by_name_after_the_first_import(cli):
    cli("init", "s.db", *INIT)
    Path("a.csv").write_text("mass,wind,p0,p1,p2,reward\n1,2,0,0,0,5\n")
    Path("b.csv").write_text("Wind,note,Mass,p0,p1,p2,reward\n4,calm,3,0,0,0,5\n")
    assert "mass, wind" in cli("import", "s.db", "a.csv").err
    cli("import", "s.db", "b.csv")
    assert [trial.context.tolist() for trial in cmore.Study("s.db").trials()] == [[1, 2], [3, 4]]


def test_init_imitates_demonstrations(cli):
    contexts = sample(20, np.random.default_rng(0))
    np.savetxt(
        "d.csv",
        np.hstack([contexts, best(contexts)]),
        delimiter=",",
        header="x,y,p0,p1,p2",
        comments="",
    )
    cli("init", "s.db", "--params", 3, "--context-shape", 2, "--demos", "d.csv")
    assert cost(cmore.Study("s.db").policy) < 1e-6


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("init s.db --params 1 --sigma 1 --context-shape 1", 3, "never overwrites"),
        ("init n.db --params 2 --sigma 1,2,3 --context-shape 1", 2, "--sigma"),
        ("init n.db --params 2 --sigma 1 --context-shape 3x", 2, "--context-shape"),
        ("init n.db --params 2 --sigma 1 --context-shape 99999x99999x3", 2, "at most 1,000,000"),
        ("init n.db --params 2 --sigma 1 --context-shape 1 --names a,A", 2, "names"),
        ("init no/n.db --params 2 --sigma 1 --context-shape 1", 2, "no folder"),
        ("ask n.db --context 1,2", 2, "no study"),
        ("ask s.db", 2, "neither"),
        ("ask s.db --context 1", 2, "expected shape (2,)"),
        ("ask s.db --context 1,nan", 2, "finite"),
        ("ask s.db gone.png", 2, "gone.png"),
        ("tell s.db --trial 9 --reward 1", 3, "no trial 9"),
        ("tell s.db --trial 1", 2, "neither"),
        ("import s.db gone.csv", 2, "gone.csv"),
        ("export s.db --trials s.db", 3, "never overwritten"),
        ("export s.db --policy no/p.npz", 2, "no/p.npz"),
        ("report s.db --out s.db", 3, "never overwritten"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(cli, line, code, message):
    cli("init", "s.db", *INIT)
    before = Path("s.db").read_bytes()
    result = cli(*line.split(), code=code)
    assert result.out == ""
    assert result.err.startswith("error: ") and result.err.count("\n") == 1
    assert message in result.err
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


def test_the_pipe_answers_every_line_and_survives_bad_ones(cli):
    cli("init", "s.db", *INIT)
    lines = [
        '\ufeff{"op": "ask", "context": [1, 2], "id": "a"}',
        "not json",
        "[1]",
        '{"op": "tell", "trial": 1, "rewrad": 1}',
        '{"op": "tell", "trial": 1, "reward": "high"}',
        '{"op": "ask", "context": {"a": 1}}',
        '{"op": "tell", "trial": 2, "reward": 1}',
        '{"op": "tell", "trial": 1, "reward": 1}',
        '{"op": "predict", "context": [1, 2]}',
    ]
    done = shell("pipe", "s.db", input="\r\n\n".join(lines))
    replies = [json.loads(line) for line in done.stdout.splitlines()]
    assert (done.returncode, done.stderr) == (0, "")
    assert [reply.get("code") for reply in replies] == [None, 2, 2, 2, 2, 2, 3, None, None]
    assert (replies[0]["id"], replies[0]["trial"]) == ("a", 1)
    assert replies[-2] == {"trial": 1, "status": "completed"}
    assert (replies[-1]["params"], replies[-1]["basis"]) == ([0, 0, 0], "start")


def test_every_repeated_option_adds_up_or_is_refused(cli):
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.opts[0].startswith("--") and not option.multiple:
                once = [option.opts[0]] + ["1"] * (not option.is_flag)
                assert "expected it once" in cli(name, "s.db", *once, *once, code=2).err
    assert list(Path().iterdir()) == []

    cli("init", "s.db", *INIT, "--bounds=0:9", "--bounds=0:9,0:9")
    cli("configure", "s.db", "--bounds", "p0=1:2", "--bounds", "p2=3:4")
    cli("ask", "s.db", "--context", 5, "--context", 6)
    twice = ["--outcomes", 7, "--outcomes", "8,9", "--params", "p0=1", "--params", "p1=2,p2=3"]
    cli("tell", "s.db", "--trial", 1, "--reward", 0, *twice)
    study = cmore.Study("s.db")
    (trial,) = study.trials()
    assert study.policy.bounds.tolist() == [[1, 2], [0, 9], [3, 4]]
    assert [*trial.params, *trial.context, *trial.outcomes] == [1, 2, 3, 5, 6, 7, 8, 9]


@pytest.mark.parametrize("name", ["ask", "tell", "predict"])
def test_the_fast_path_reads_a_line_as_typer_does_or_leaves_it_to_typer(name):
    command = typer.main.get_command(app).commands[name]
    options = [each.opts[0] for each in command.params if each.opts[0].startswith("--")]
    values = ["7", "-1", "2e3", "a=1", "", "--", "--help", "f.png"]
    pieces = [[option, value] for option in options for value in values]
    pieces += [["=".join(pair)] for pair in pieces] + [[word] for word in options + values]
    rng, seen = random.Random(0), set()
    for _ in range(600):
        parts = [["s.db"], *rng.choices(pieces, k=rng.randrange(3))]
        parts += [["--trial", "3"]] * (name == "tell" and rng.random() < 0.8)
        words = [word for part in rng.sample(parts, len(parts)) for word in part]
        if call := fast_path.parse([name, *words]):
            parsed = command.make_context(name, words).params
            expected = {key: value for key, value in parsed.items() if value not in UNSET}
            assert comparable(call.keywords) == comparable(expected), words
            seen |= set(call.keywords)
    assert seen == {each.name for each in command.params}


def comparable(arguments):
    paths = {key: Path(arguments[key]) for key in ("path", "file") if key in arguments}
    return {k: list(v) if isinstance(v, tuple) else v for k, v in arguments.items()} | paths


def test_ask_and_predict_import_nothing_slow(cli):
    cli("init", "s.db", "--problem", ROOT / "examples/glue.toml")
    program = """
import atexit, sys
from cmore.cli import main
atexit.register(lambda: print({"typer", "pydantic", "scipy", "PIL", "rich"} & set(sys.modules)))
main()
"""
    for line in ["ask s.db --context=20,abs", "predict s.db --context 20,abs"]:
        out = subprocess.check_output([sys.executable, "-c", program, *line.split()], text=True)
        assert '"named"' in out and out.endswith("set()\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_pipe_reads_requests_as_other_tools_write_them(cli, monkeypatch, encoding):
    cli("init", "s.db", *INIT, "--context-names", "größe,b")
    lines = [
        '{"op": "ask", "context": {"größe": "1.5", "b": 2}, "request_id": 8}\0\0',
        '{"op": "ask", "context": [1.5, 2], "request_id": "8"}',
        '{"op": "tell", "trial": 1, "reward": 5, "failed": 1}',
        '{"op": "tell", "trial": 1, "reward": 5, "reward": 6}',
        '{"op": "tell", "trial": "1", "reward": "-0.5", "failed": 0, "params": null}',
        '{"op": "amend", "trial": 1.0, "reward": 4}',
        "\x1a",
    ]
    data = io.BufferedReader(io.BytesIO("\r\n".join(lines).encode(encoding)))
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=data))
    replies = [json.loads(line) for line in cli("pipe", "s.db").out.splitlines()]
    assert [reply.get("trial") for reply in replies] == [1, 1, None, None, 1, 1]
    assert replies[-1]["amendment"]["old_reward"] == -0.5
    (trial,) = cmore.Study("s.db").trials()
    assert (trial.context.tolist(), trial.reward) == ([1.5, 2], 4)


def test_predict_says_when_it_gives_only_the_start_or_the_demonstrations(cli):
    Path("p.toml").write_text("[params]\nx = { low = 0, high = 10 }\n[context]\nt = {}")
    Path("d.csv").write_text("t,x\n1,1\n2,2\n3,3\n4,4\n")
    for name, options, said in [("a", [], "nothing"), ("b", ["--demos", "d.csv"], "these come")]:
        cli("init", name, "--problem", "p.toml", *options)
        assert cli("predict", name, "--context", "t=2").err.startswith(f"warning: {said}")


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_outcomes_are_told_without_a_reward_and_slips_are_put_right(cli):
    text = """
    [params]
    flow = { low = 0, high = 1, step = 0.1, start = 0.3 }
    [context]
    alloy = { choices = ["stell", "brass"] }
    [outcomes]
    depth = { target = 2, tolerance = 0.5 }
    peak = { max = 300 }
    """
    Path("p.toml").write_text(text)
    cli("init", "s.db", "--problem", "p.toml")
    for _ in range(2):
        asked = cli("ask", "s.db", "--context=stell", "--request-id", "first").out
        assert asked.startswith('{"trial": 1, "params": [0.3], "named": {"flow": 0.3}, "basis": ')
    cli("tell", "s.db", "--trial", 1, "--reward", 1, code=2)
    told = cli("tell", "s.db", "--trial", 1, "--outcomes", "depth=30,peak=310", "--params=flow=40")
    assert "peak" in told.err and "flow" in told.err and '"completed"' in told.out
    made = cli("amend", "s.db", "--trial", 1, "--outcomes", "depth=3", "--params", "flow=0.4")
    assert json.loads(made.out)["changes"] == {"flow": [40, 0.4], "depth": [30, 3]}
    cli("ask", "s.db", "--context", "brass")
    assert '"failed"' in cli("tell", "s.db", "--trial", 2, "--failed").out

    Path("p.toml").write_text(text.replace("stell", "steel").replace("high = 1", "high = 2"))
    said = cli("configure", "s.db", "--problem", "p.toml", "--past", "alloy.steel=stell").err
    assert "steel" in said and "0 to 1 -> 0 to 2" in said
    first = next(cmore.Study("s.db").trials())
    assert (first.named_context, first.cost, first.violations) == ({"alloy": "steel"}, 2, ("peak",))


def test_a_time_or_a_choice_with_spaces_is_one_reading(cli):
    cli("init", "s.db", "--params", 1, "--sigma", 1, "--context-shape", 2)
    cli("ask", "s.db", "--context", "1970-01-02,00:01")
    Path("p.toml").write_text('[params]\nx={low=0,high=1}\n[context]\nm={choices=["a b, c", "d"]}')
    cli("init", "t.db", "--problem", "p.toml")
    cli("ask", "t.db", "--context", "a b, c")
    contexts = [next(cmore.Study(name).trials()).context.tolist() for name in ("s.db", "t.db")]
    assert contexts == [[86400, 60], [0]]
