"""The operator's page, in Chromium."""

import csv
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from serving import TOKEN, call, proxied, served, wait_until

import cmore

QUIET_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
MARKUP = "<script>alert('\"&amp;')</script><i>"
# Browsers trust the loopback's own names more than others, so a proxy is reached by this one.
PROXY_NAME = "cell-a.test"
WAIT_MS = 60_000  # only ever spent on a failure
expect.set_options(timeout=WAIT_MS)


@pytest.fixture(scope="module")
def browser():
    names = os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"
    if not (found := next(filter(None, map(shutil.which, names)), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        flags = ["--no-proxy-server", f"--host-resolver-rules=MAP {PROXY_NAME} 127.0.0.1"]
        yield playwright.chromium.launch(executable_path=found, args=QUIET_FLAGS + flags)


@pytest.fixture
def page(browser):
    """A phone's window. Afterwards: no script failed, and nothing was blocked or fetched afar."""
    with browser.new_context(viewport={"width": 360, "height": 700}) as context:
        page, faults, urls = context.new_page(), [], []
        page.set_default_timeout(WAIT_MS)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
        page.on("request", lambda request: urls.append(request.url))
        yield page
    assert faults == []
    urls = [url.replace(PROXY_NAME, "127.0.0.1") for url in urls]
    assert [url for url in urls if "://127.0.0.1:" not in url or "token" in url] == []


def button(page, name):
    return page.get_by_role("button", name=name)


def field(page, name):
    return page.get_by_label(name, exact=True)


def shown_settings(page):
    expect(page.locator(".settings dd").first).to_be_visible()
    return [float(text) for text in page.locator(".settings dd").all_inner_texts()]


def fits_the_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def lose_the_next_reply(page, path):
    page.route(f"**/{path}", lambda route: (route.fetch(), route.abort()), times=1)


@pytest.fixture(scope="module")
def welder(tmp_path_factory):
    """A study that has learned one batch. The tests do not fill another, so none waits for it."""
    tables = {
        "params": {
            "current": {"low": 100, "high": 300, "start": 150, "step": 5, "unit": "A"},
            "wire": {"choices": ["thin", "thick"]},
        },
        "context": {"thickness": {"unit": "mm"}, "alloy": {"choices": ["steel", MARKUP]}},
        "outcomes": {
            "depth": {"target": 2.4, "tolerance": 0.2, "unit": "mm"},
            "peak": {"max": 334},
        },
    }
    path, rng = tmp_path_factory.mktemp("welder") / "s.db", np.random.default_rng(0)
    study = cmore.Study.create(path, cmore.Problem.from_dict(tables), batch_size=25, seed=0)
    study.add(
        (
            [rng.uniform(2, 4), ["steel", MARKUP][i % 2]],
            [amps, i % 3 // 2],
            None,
            [amps / 80, amps + 60],
        )
        for i, amps in enumerate(range(130, 255, 5))
    )
    with served(path, token=None) as running:
        running.study = study
        yield running


def newest(study):
    return list(study.trials())[-1]


def test_an_operator_corrects_a_context_and_enters_values_with_their_units(page, welder):
    page.goto(welder.link)
    field(page, "thickness").fill("25,0 mm")
    field(page, MARKUP).check()
    assert "token" not in page.url

    # A reload keeps what was entered, and neither a lost reply nor a double tap asks twice.
    page.reload()
    before = newest(welder.study).id
    lose_the_next_reply(page, "api/ask")
    button(page, "Get settings").dblclick()
    expect(page.locator(".readings")).to_contain_text(MARKUP)
    trial = newest(welder.study)
    assert (trial.id, trial.named_context) == (before + 1, {"thickness": 25, "alloy": MARKUP})
    shown = ["{current} A".format(**trial.named), trial.named["wire"]]
    assert page.locator(".settings dd").all_inner_texts() == shown and fits_the_window(page)

    page.get_by_text("Correct the situation").click()
    field(page, "thickness").fill("2.5")
    button(page, "Save the situation").click()
    expect(page.get_by_text("thickness 25 → 2.5 mm")).to_be_visible()
    assert newest(welder.study).named_context == {"thickness": 2.5, "alloy": MARKUP}

    complaint, depth = page.locator(".complaint").first, field(page, "depth")
    for typed, said in (("1,500", "1500 or as 1.500"), ("2", "Nothing is entered for peak.")):
        depth.fill(typed)
        button(page, "Save result").click()
        expect(complaint).to_contain_text(said)
    field(page, "peak").fill("250")
    depth.fill("2 cm")
    button(page, "Save result").click()
    expect(complaint).to_contain_text("depth: expected a value in mm")


def test_a_result_far_from_its_forecast_is_questioned_and_one_tap_keeps_it(page, welder):
    number = call(welder.client, "ask", context=[3, "steel"])["trial"]
    page.goto(welder.link)
    page.get_by_role("link", name=f"Trial {number}").click()
    field(page, "depth").fill("214")
    field(page, "peak").fill("2500")  # which leaves the depth, so that is questioned now
    expect(page.get_by_text("Is 214 mm right?")).to_be_visible()
    expect(page.get_by_text("Above the limit")).to_be_visible()
    field(page, "depth").fill("2.14")
    field(page, "peak").fill("25")
    button(page, "Save result").click()
    expect(page.get_by_text("Is 25 right?")).to_be_visible()
    assert newest(welder.study).status == "pending" and fits_the_window(page)
    button(page, "Yes, keep it").click()
    page.get_by_role("link", name="Correct it").click()
    assert newest(welder.study).named_outcomes == {"depth": 2.14, "peak": 25}
    field(page, "peak").fill("250")
    button(page, "Save correction").click()
    expect(page.get_by_text("peak 25 → 250")).to_be_visible()


def test_the_keyboard_alone_runs_a_trial_that_gets_a_note_and_is_found_by_it(page, welder):
    page.goto(welder.link)
    field(page, "thickness").focus()
    expect(button(page, "Get settings")).to_be_enabled()
    for key in ("3", "Enter", "Space", "Enter"):
        page.keyboard.press(key)
    page.get_by_text("Add a note").press("Enter")
    field(page, "Note").fill("New nozzle")
    expect(button(page, "Save the note")).to_be_enabled()
    button(page, "Save the note").press("Enter")
    expect(page.locator(".note")).to_have_text("New nozzle")
    trial = newest(welder.study)
    assert (trial.note, trial.named_context) == ("New nozzle", {"thickness": 3, "alloy": "steel"})

    page.get_by_role("link", name="Trials", exact=True).click()
    page.get_by_role("link", name="Older").click()
    first = page.locator(".trials tbody td:first-child")
    expect(first).to_have_count(trial.id - 25)
    page.get_by_role("link", name="Sort by current").click()
    expect(first).to_have_count(25)
    expect(first.first).to_have_text("1")
    field(page, "Matching").fill("nozzle, thickness = 3")
    field(page, "Matching").press("Enter")
    expect(first).to_have_text([str(trial.id)])
    assert fits_the_window(page)


def test_a_what_if_moves_the_forecast(page, welder):
    page.goto(welder.link)
    page.get_by_role("link", name="Look up").click()
    expect(button(page, "Show best settings")).to_be_visible()
    field(page, "thickness").fill("3")
    field(page, "steel").check()
    button(page, "Show best settings").click()
    best = welder.study.forecast([3, "steel"]).named["current"]
    expect(page.locator(".settings dd").first).to_have_text(f"{best} A")
    depth = page.locator("#moved .mean").first
    for name, amps in (("current", 160), ("Slider for current", 240)):
        field(page, name).fill(str(amps))
        expect(page.locator("#moved .mean").last).to_have_text(
            re.compile(f"^({amps + 59}|{amps + 60})")
        )
        assert float(depth.inner_text().split()[0]) == pytest.approx(amps / 80, abs=0.05)
    assert fits_the_window(page)


def test_a_batch_goes_out_as_a_run_sheet_and_comes_back(page, welder, tmp_path):
    page.goto(welder.link)
    field(page, "thickness").fill("3")
    field(page, "steel").check()
    page.get_by_text("Several trials at once").click()
    field(page, "How many trials").fill("3")
    field(page, "one current").check()
    field(page, "wire").select_option("thin")
    button(page, "Get settings").click()
    expect(page.locator(".trials tbody tr")).to_have_count(3)
    expect(page.get_by_role("link", name="Sort by current")).to_be_in_viewport()
    with page.expect_download() as download:
        button(page, "Download sheet.csv").click()
    heading, *rows = csv.reader(Path(download.value.path()).read_text("utf-8-sig").splitlines())
    assert len({tuple(row[1:5]) for row in rows}) == 1 and rows[0][4] == "thin"
    rows[1][5:7] = float(rows[1][3]) / 80, float(rows[1][3]) + 60
    with (tmp_path / "filled.csv").open("w") as file:
        csv.writer(file).writerows([heading, *rows])
    field(page, "Upload a filled sheet").set_input_files(tmp_path / "filled.csv")
    expect(page.get_by_text("1 got their result, 2 still wait")).to_be_visible()
    assert [t.status for t in welder.study.trials()][-3:] == ["pending", "completed", "pending"]


def test_the_verdicts_fit_the_first_screen_and_a_point_names_its_trial(page, welder):
    page.goto(welder.link)
    page.get_by_role("link", name="Watch").click()
    expect(page.locator(".verdicts div")).to_have_count(4)
    expect(page.locator(".verdicts")).to_be_in_viewport(ratio=1)
    page.wait_for_function("() => [...document.images].every((image) => image.naturalWidth)")
    point = page.locator(".plot", has_text="depth (mm)").locator("[data-point='7']")
    point.locator("circle").hover(position={"x": 7, "y": 7})
    expect(point.get_by_text("Trial 7: 2 mm")).to_be_visible()
    assert fits_the_window(page)


def test_two_cameras_each_take_their_own_picture(page, tmp_path):
    cameras = {"top": {"shape": [12, 16, 3]}, "side": {"shape": [9, 12]}}
    problem = cmore.Problem.from_dict({"params": {"x": {"low": 0, "high": 1}}, "context": cameras})
    study = cmore.Study.create(tmp_path / "s.db", problem, seed=0)

    def choose(camera, grey):
        Image.new("L", (64, 48), grey).save(path := tmp_path / f"{camera}{grey}.png")
        page.get_by_role("group", name=camera).get_by_label("Choose a").set_input_files(path)
        expect(page.get_by_text(path.name)).to_be_visible()

    with served(study.path, token=None) as server:
        page.goto(server.link)
        choose("side", 50)
        button(page, "Get settings").click()
        expect(page.locator(".complaint").first).to_contain_text("picture for top first")
        choose("top", 100)
        button(page, "Get settings").click()
        expect(page.get_by_alt_text("This trial's frame")).to_be_visible()
        page.get_by_text("Correct the situation").click()
        choose("side", 70)
        button(page, "Save the situation").click()
        wait_until(lambda: list(study.amendments()))
    (trial,) = study.trials()
    assert {name: each.mean() for name, each in trial.named_context.items()} == {
        "top": 100,
        "side": 70,
    }


def test_a_photograph_outlasts_a_reload_and_the_form_follows_the_problem(page, tmp_path):
    params = {MARKUP: {"low": 32760, "high": 32770}}
    tables = {"params": params, "context": {"frame": {"shape": [12, 16, 3]}, "load": {}}}
    tables["context"]["curve"] = {"shape": [3]}
    problem = cmore.Problem.from_dict(tables)
    study = cmore.Study.create(tmp_path / "s.db", problem, method="local", seed=0)
    Image.new("RGB", (640, 480), (200, 30, 90)).save(tmp_path / "photo.png")
    with served(study.path) as server:
        page.goto(server.link)  # which does not hold a token that the user chose
        for token, outcome in (("wrong", "not this server's token"), (TOKEN, "New trial")):
            field(page, "Token").fill(token)
            button(page, "Open the study").click()
            expect(page.get_by_text(outcome)).to_be_visible()

        page.goto("about:blank")
        page.goto(f"{server.url}#token=stale")  # which does not sign the operator out
        button(page, "Get settings").click()
        expect(page.locator(".complaint").first).to_contain_text("picture first")
        Image.new("RGB", (48, 64)).save(tmp_path / "upright.png")
        field(page, "Choose a picture").set_input_files(tmp_path / "upright.png")
        expect(page.get_by_text("other proportions")).to_be_visible()
        field(page, "Choose a picture").set_input_files(tmp_path / "photo.png")
        expect(page.get_by_text("photo.png")).to_be_visible()
        expect(page.get_by_text("other proportions")).to_be_hidden()
        for text, said in (("1\n2", "expected 3 values, got 2"), ("1,5;;3", "3 values from")):
            (tmp_path / "curve.csv").write_text(text)
            field(page, "Choose a file for curve").set_input_files(tmp_path / "curve.csv")
            expect(page.get_by_text(said)).to_be_visible()
        page.reload()
        expect(page.get_by_text("photo.png")).to_be_visible()
        button(page, "Get settings").click()
        field(page, "What I left blank was not measured").check()
        button(page, "Get settings").click()
        (shown,) = shown_settings(page)
        (trial,) = study.trials()
        assert shown == pytest.approx(trial.params[0], abs=0.01)
        assert (trial.named_context["frame"] == [200, 30, 90]).all()
        assert trial.named_context["load"] is None
        np.testing.assert_array_equal(trial.named_context["curve"], [1.5, np.nan, 3])
        expect(page.get_by_alt_text("This trial's frame")).to_be_visible()

        field(page, "reward").fill("−0.5")
        study.configure(cmore.Problem.from_dict(tables | {"outcomes": {"width": {}}}))
        field(page, "width").fill("7")  # which appears without a reload, and the reward stays
        page.get_by_text("Other settings were run").click()
        field(page, MARKUP).fill("32761")
        button(page, "Save result").click()
        expect(page.get_by_text("Trial 1 is saved.")).to_be_visible()
        (trial,) = study.trials()
        assert [trial.reward, *trial.outcomes, *trial.params] == [-0.5, 7, 32761]


@pytest.mark.slow
def test_a_pasted_curve_gets_its_front(page, tmp_path):
    tables = {"params": {"speed": {"low": 0, "high": 9}}, "context": {"curve": {"shape": [3]}}}
    tables["outcomes"] = {"output": {"goal": "maximize"}, "wear": {"goal": "minimize"}}
    problem, rng = cmore.Problem.from_dict(tables), np.random.default_rng(0)
    study = cmore.Study.create(tmp_path / "s.db", problem, batch_size=20, seed=0)
    study.add((rng.uniform(size=3), [x], None, [x, x**2]) for x in rng.uniform(0, 9, 20))
    with served(study.path, token=None) as server:
        page.goto(server.link)
        page.get_by_role("link", name="Look up").click()
        expect(button(page, "Show best settings")).to_be_visible()
        field(page, "curve").fill("0,5\t0,4\t0,6")
        button(page, "Show best settings").click()
        expect(page.locator("#front td").first).to_be_visible()
        cells = np.array(page.locator("#front td").all_inner_texts(), float)
        output, wear, speed = cells.reshape(-1, 3).T
        assert np.ptp(speed) > 6 and fits_the_window(page)
        assert output == pytest.approx(speed, abs=0.3) and wear == pytest.approx(speed**2, abs=3)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A study whose batch is too large for these tests to fill."""
    tables = {"params": {"x": {"low": 0, "high": 10, "start": 8}}, "context": {"shift": {}}}
    path, problem = tmp_path_factory.mktemp("page") / "s.db", cmore.Problem.from_dict(tables)
    study = cmore.Study.create(path, problem, method="local", batch_size=50, seed=0)
    with served(path) as running:
        running.study = study
        yield running


def open_new_trial(page, server):
    """Show a new pending trial, in a page whose clock the test can move on."""
    number = call(server.client, "ask", context=[1])["trial"]
    page.clock.install()
    page.add_init_script(f"localStorage.setItem('cmore-token', '{TOKEN}')")
    page.goto(f"{server.url}#trial/{number}")
    field(page, "reward").fill("2,31")
    expect(page.locator("#counts")).to_contain_text("pending")
    page.clock.fast_forward(500)
    return number


def test_an_open_trial_follows_changes_made_elsewhere_and_keeps_what_was_typed(page, server):
    number = open_new_trial(page, server)
    call(server.client, "tell", trial=number, reward=5)
    page.clock.fast_forward(2000)
    expect(page.get_by_text("has been marked as completed")).to_be_visible()
    expect(field(page, "reward")).to_have_value("2,31")
    expect(page.get_by_text("Stored: 5")).to_be_visible()


def test_dropping_asks_first_and_neither_it_nor_failing_loses_an_entry(page, server):
    number = open_new_trial(page, server)
    button(page, "Drop this trial").click()  # Playwright declines the question
    button(page, "It failed").click()
    page.get_by_role("link", name="Correct it").click()
    page.once("dialog", lambda dialog: dialog.accept())
    button(page, "Drop this trial").click()
    expect(page.get_by_text(f"Trial {number} is dropped.")).to_be_visible()
    expect(field(page, "reward")).to_have_value("2,31")


def test_a_server_that_does_not_answer_is_given_up_on(page, server):
    open_new_trial(page, server)
    held = []
    page.route("**/{api,page}/*", lambda route: held.append(route))
    button(page, "Save result").click()
    for _ in range(2):  # the first starts a poll, and the second outlasts it
        page.clock.fast_forward(20_000)
    expect(page.locator(".complaint").first).to_contain_text("does not answer")
    expect(page.locator("#trouble")).to_contain_text("No connection")
    for route in held:
        route.abort()


def test_behind_a_plain_proxy_values_and_warnings_read_as_the_operator_knows_them(page, server):
    with proxied(server.url) as (port, _):
        page.goto(f"http://{PROXY_NAME}:{port}/#token={TOKEN}")
        field(page, "shift").fill("14:30")
        button(page, "Get settings").click()
        expect(page.locator(".readings")).to_contain_text("shift 14:30")
        field(page, "reward").fill("0.00005")
        page.get_by_text("Other settings were run").click()
        field(page, "x").fill("123.45678")
        button(page, "Save result").click()
        expect(page.locator("#messages")).to_contain_text("correct it in the Trials view")
        page.get_by_role("link", name="Correct it").click()
        expect(field(page, "reward")).to_have_value("0.00005")
        assert shown_settings(page) == [123.45678]
        page.get_by_role("link", name="Look up").click()
        with page.expect_download() as download:
            button(page, "Download policy.py").click()
        assert "def predict" in Path(download.value.path()).read_text()
        page.goto("about:blank")
