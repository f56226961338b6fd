"""The operator's page, in Chromium."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from serving import TOKEN, call, proxied, served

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


def test_an_operator_runs_trials_by_hand_corrects_one_and_sees_the_answers(page, tmp_path):
    tables = {
        "params": {"current": {"low": 100, "high": 300, "start": 150, "step": 5}},
        "context": {"thickness": {}, "alloy": {"choices": ["steel", MARKUP]}},
        "outcomes": {"depth": {"target": 2.4, "tolerance": 0.2}, "peak": {"max": 334}},
    }
    problem = cmore.Problem.from_dict(tables)
    study = cmore.Study.create(tmp_path / "s.db", problem, batch_size=25, seed=0)
    with served(study.path, token=None) as server:
        page.goto(server.link)
        expect(page.locator("#counts")).to_have_text("0 completed · 0 failed · 0 pending")
        assert "token" not in page.url

        # A reload keeps what was entered, and neither a lost reply nor a double tap asks twice.
        field(page, "thickness").fill("2,5")
        field(page, MARKUP).check()
        page.reload()
        lose_the_next_reply(page, "api/ask")
        button(page, "Get settings").dblclick()
        settings = shown_settings(page)
        (first,) = study.trials()
        assert first.named_context == {"thickness": 2.5, "alloy": MARKUP}
        assert settings == first.params.tolist() and fits_the_window(page)
        expect(page.locator(".readings")).to_contain_text(MARKUP)
        expect(page.locator(".grounds")).to_contain_text("Start. This is the start.")

        # It is left half done, and finished later with a typing slip.
        field(page, "depth").fill("1,500")
        page.get_by_role("link", name="Finish later").click()
        page.get_by_role("link", name="Trial 1").click()
        expect(page.get_by_text("target 2.4 ± 0.2")).to_be_visible()
        button(page, "Save result").click()
        expect(page.locator(".complaint")).to_contain_text("1500 or as 1.500")
        field(page, "depth").fill("1.5")
        button(page, "Save result").click()
        expect(page.locator(".complaint")).to_have_text("Nothing is entered for peak.")
        field(page, "peak").fill("2100")
        expect(page.get_by_text("Above the limit")).to_be_visible()
        button(page, "Save result").dblclick()
        page.get_by_role("link", name="Correct it").click()
        field(page, "peak").fill("210")
        button(page, "Save correction").click()
        expect(page.get_by_text("peak 2100 → 210")).to_be_visible()
        (first,) = study.trials()
        assert first.named_outcomes == {"depth": 1.5, "peak": 210}

        # The keyboard alone runs the next one, which fails.
        page.get_by_role("link", name="Run").press("Enter")
        expect(page.get_by_role("heading", name="New trial")).to_be_focused()
        expect(button(page, "Get settings")).to_be_enabled()
        for key in ("Tab", "3", "Enter", "Space", "Enter"):
            page.keyboard.press(key)
        expect(button(page, "It failed")).to_be_enabled()
        for key in ["Tab"] * 5 + ["Enter"]:
            page.keyboard.press(key)
        expect(page.get_by_text("Trial 2 is saved as failed.")).to_be_visible()
        assert list(study.trials())[1].named_context == {"thickness": 3, "alloy": "steel"}

        # The answers come by themselves, once machines have told enough.
        page.get_by_role("link", name="Watch").click()
        expect(page.locator(".watch")).to_contain_text("too early")
        rng = np.random.default_rng(0)
        study.add(
            ([rng.uniform(2, 4), "steel"], [current], None, [current / 80, current + 60])
            for current in range(130, 250, 5)
        )
        expect(page.get_by_role("heading", name="Should I stop?")).to_be_visible()
        plots = page.locator(".watch .plot img")
        assert plots.count() >= 3 and fits_the_window(page)  # the cost, the depth and the peak
        page.wait_for_function("() => [...document.images].every((image) => image.naturalWidth)")

        page.get_by_role("link", name="Trials").click()
        page.get_by_role("link", name="Older").click()
        expect(page.locator(".trials tbody tr")).to_have_count(1)
        assert fits_the_window(page)
        page.get_by_role("link", name="Trial 1", exact=True).click()
        page.once("dialog", lambda dialog: dialog.accept())
        button(page, "Drop this trial").click()
        expect(page.get_by_text("Trial 1 is dropped.")).to_be_visible()
        assert [trial.status for trial in study.trials()][:3] == ["dropped", "failed", "completed"]

        page.get_by_role("link", name="Look up").click()
        expect(button(page, "Show best settings")).to_be_visible()
        field(page, "thickness").fill("3")
        field(page, "steel").check()
        best = study.predict([3, "steel"]).tolist()  # first, as the server waits for no update
        button(page, "Show best settings").click()
        assert shown_settings(page) == best
        with page.expect_download() as download:
            button(page, "Download policy.py").click()
        assert "def predict" in Path(download.value.path()).read_text()
        assert study.status()["pending"] == 0


def test_a_photograph_outlasts_a_reload_and_the_form_follows_the_problem(page, tmp_path):
    params = {MARKUP: {"low": 32760, "high": 32770}}
    tables = {"params": params, "context": {"frame": {"shape": [12, 16, 3]}, "load": {}}}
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
        expect(page.locator(".complaint")).to_contain_text("picture first")
        Image.new("RGB", (48, 64)).save(tmp_path / "upright.png")
        field(page, "Choose a picture").set_input_files(tmp_path / "upright.png")
        expect(page.get_by_text("other proportions")).to_be_visible()
        field(page, "Choose a picture").set_input_files(tmp_path / "photo.png")
        expect(page.get_by_text("photo.png")).to_be_visible()
        expect(page.get_by_text("other proportions")).to_be_hidden()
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
    expect(page.locator(".complaint")).to_contain_text("does not answer")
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
        page.goto("about:blank")
