"""The documentation's code, the examples, and the package as users install it."""

import os
import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from glue import gap_left as glue_gap
from helpers import ROOT

import cmore
from cmore.cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/your-own-robot.md", "docs/cameras.md"])
def test_the_python_blocks_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S))
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    promised = re.findall(r"^print\(.*  # (.*)", code, re.M)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
                assert anchor in anchors, f"{page.name}: {name}#{anchor}"


def test_the_reference_covers_every_public_name_and_flag():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "commands.md"))
    names = [*cmore.__all__, *cmore.models.__all__, *cmore.tasks.__all__]
    assert [name for name in names if name not in api] == []
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for each in command.params for flag in each.opts if flag.startswith("--")]
        assert [word for word in [f"cmore {name}", *flags] if word not in commands] == []


@pytest.mark.slow
def test_the_reacher_example_improves_clearly():
    out = subprocess.check_output([sys.executable, ROOT / "examples/reacher.py"], text=True)
    before, after = map(float, re.findall(r"-\d+\.\d+", out))
    assert after > 0.65 * before


@pytest.mark.slow
def test_the_shell_example_runs(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = ["bash", ROOT / "examples/throw.sh"]
    out = subprocess.check_output(script, cwd=tmp_path, env=os.environ | {"PATH": path}, text=True)
    assert '"completed": 24, "pending": 0, "failed": 0, "updates": 3' in out


@pytest.mark.slow
def test_the_glue_dispenser_is_tuned_to_within_5_percent_of_the_gap(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = ["bash", ROOT / "examples/glue.sh"]
    out = subprocess.check_output(script, cwd=tmp_path, env=os.environ | {"PATH": path}, text=True)
    study = cmore.Study(tmp_path / "glue.db")
    assert (out.count('"named"'), study.status()["completed"]) == (2, 150)
    assert glue_gap(study) < 0.05


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_an_installed_copy_runs_outside_the_checkout(source, tmp_path):
    def run(*line, **options):
        return subprocess.check_output(line, cwd=tmp_path, text=True, **options)

    copy = tmp_path / "copy"
    shutil.copytree(ROOT / "src", copy / "src")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", copy)
        target = next(copy.glob("dist/*.whl"))
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy", "--no-gpg-sign"]):
            run(*git, *step)
        target = f"git+{copy.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", "site", target)
    shutil.rmtree(copy)

    # With -S the editable install is out of sight, and the dependencies come from the path alone.
    env = os.environ | {"PYTHONPATH": os.pathsep.join(["site", *site.getsitepackages()])}
    out = run(
        sys.executable, "-S", "site/bin/cmore", "run", "planar-arm", "--iterations=2", env=env
    )
    assert "before_after.gif" in out
    for name in ("py.typed", "tasks/data/arm6.xml", "experiments/data/paper_curves.csv"):
        assert (tmp_path / "site/cmore" / name).exists()
