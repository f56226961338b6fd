"""`cmore serve` as machines use it, over the loopback."""

import base64
import io
import json
import os
import re
import runpy
import signal
import socket
import ssl
import subprocess
import zipfile
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from helpers import ROOT
from PIL import Image
from serving import TOKEN, call, client, proxied, served, wait_until

import cmore
from cmore.server import page
from cmore.server.limits import MAX_BODY_BYTES

TABLES = {
    "params": {"kp": {"low": 0, "high": 10}, "passes": {"low": 1, "high": 8, "integer": True}},
    "context": {"frame": {"shape": [12, 16, 3]}, "load": {}, "alloy": {"choices": ["a", "b c"]}},
    "outcomes": {"width": {}},
}
PIXELS = np.random.default_rng(0).integers(0, 256, (12, 16, 3), np.uint8)
SENSORS = {"load": 0.5, "alloy": "b c"}
CONTEXT = {"frame": PIXELS.tolist(), **SENSORS}


def png(image):
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return buffer.getvalue()


def recipe(page, start):
    """The block of shell commands in the manual that starts so."""
    return re.search(
        rf"```sh\n({re.escape(start)}.*?)```", (ROOT / "docs" / page).read_text(), re.S
    )[1]


def shell(script, folder=None):
    env = os.environ | {"CMORE_TOKEN": TOKEN, "no_proxy": "*"}
    return subprocess.run(
        ["bash", "-ec", script], env=env, cwd=folder, text=True, capture_output=True
    )


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A study with a camera, whose batch is too large for these tests to fill."""
    path = tmp_path_factory.mktemp("served") / "s.db"
    study = cmore.Study.create(path, cmore.Problem.from_dict(TABLES), method="local", seed=0)
    with served(path) as running:
        running.study = study
        yield running


def test_a_frame_arrives_whole_as_numbers_inline_or_uploaded(server):
    http, file = server.client, png(Image.fromarray(PIXELS))
    inline = "data:image/png;base64," + base64.b64encode(file).decode()
    asked = [
        call(http, "ask", context=CONTEXT),
        call(http, "ask", context={"frame": inline, **SENSORS}),
        call(http, "ask", context=[inline, 0.5, "b c"]),
        http.post("/api/ask", files={"frame": file}, data={"context": json.dumps(SENSORS)}).json(),
        http.post("/api/ask", files={"photo": file}, data=SENSORS).json(),
    ]
    trials = {trial.id: trial for trial in server.study.trials()}
    for reply in asked:
        stored = trials[reply["trial"]].named_context
        np.testing.assert_array_equal(stored.pop("frame"), PIXELS)
        assert (stored, reply["named"]) == (SENSORS, trials[reply["trial"]].named)


def test_a_path_is_never_read(server, tmp_path):
    Image.fromarray(PIXELS).save(path := str(tmp_path / "frame.png"))
    server.study.predict({"frame": path, **SENSORS})  # which is sound for a local caller
    before = server.study.status()
    for op in ("ask", "predict"):
        for context in ({"frame": path, **SENSORS}, {" FRAME": path, **SENSORS}, [path, 1, "a"]):
            assert "path is never" in call(server.client, op, 400, context=context)["error"]
        fields = {name: (None, str(value)) for name, value in {"frame": path, **SENSORS}.items()}
        assert "path is never" in server.client.post(f"/api/{op}", files=fields).json()["error"]
    assert server.study.status() == before


def test_every_call_can_be_repeated_and_a_contradiction_is_a_conflict(server):
    http, before = server.client, server.study.status()
    first = call(http, "ask", context=CONTEXT, request_id="r", id=7)
    assert call(http, "ask", context=CONTEXT, request_id="r", id=7) == first
    call(http, "ask", 409, context=CONTEXT | {"load": 0.6}, request_id="r")
    number = first["trial"]
    for _ in range(2):
        told = call(http, "tell", trial=number, reward=1, outcomes={"width": 2})
        assert told == {"trial": number, "status": "completed"}
    refused = call(http, "tell", 409, trial=number, reward=2, id="x")
    assert (first["id"], refused["id"], refused["code"]) == (7, "x", 3)
    made, again = (call(http, "amend", trial=number, outcomes={"width": 3}) for _ in range(2))
    assert (made["amendment"]["changes"], again["amendment"]) == ({"width": [2, 3]}, None)
    call(http, "tell", trial=number, reward=1, outcomes={"width": 2})  # a late retry undoes nothing
    (listed,) = http.get("/api/trials", params={"before": number + 1, "limit": 1}).json()["trials"]
    assert (listed["trial"], listed["outcomes"], listed["context"]) == (
        number,
        {"width": 3},
        SENSORS,
    )
    assert http.get("/api/status").json() == before | {"completed": before["completed"] + 1}


def test_a_warning_goes_to_the_request_that_caused_it_each_time(server):
    partial = {"frame": CONTEXT["frame"], "alloy": "a"}
    replies = [call(server.client, "ask", context=each) for each in (partial, CONTEXT, partial)]
    assert ["no load" in str(reply.get("warnings")) for reply in replies] == [True, False, True]


@pytest.mark.parametrize(
    ("route", "body", "code", "message"),
    [
        ("ask", "{", 400, "JSON"),
        ("ask", "[" * 100_000, 400, "JSON"),
        ("ask", '{"contxt": 1}', 400, "contxt"),
        ("ask", '{"context": ["data:image/png;base64,?", 1, "a"]}', 400, "base64"),
        ("ask", '{"context": ["data:image/png;base64,AAAA", 1, "a"]}', 400, "not a PNG"),
        ("tell", '{"reward": 1}', 400, "trial"),
        ("tell", '{"trial": 1, "reward": 1, "reward": 2}', 400, "twice"),
        ("tell", '{"trial": 1, "reward": 1, "failed": "perhaps"}', 400, "true or false"),
        ("tell", '{"trial": 1e30, "reward": 1}', 409, "no trial"),
        ("status", "{}", 405, "Method"),
        ("asks", "{}", 404, "Not Found"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_is_named_and_changes_nothing(server, route, body, code, message):
    before = server.study.path.read_bytes()
    response = server.client.post(f"/api/{route}", content=body)
    assert (response.status_code, message in response.json()["error"]) == (code, True)
    assert server.study.path.read_bytes() == before


def test_what_is_too_large_is_refused_before_it_is_read(server):
    address = urlsplit(server.url)
    with socket.create_connection((address.hostname, address.port), timeout=60) as connection:
        head = f"POST /api/ask HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n"
        connection.sendall(f"{head}Content-Length: {MAX_BODY_BYTES + 1}\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 413")
    chunks = (b" " * 1_000_000 for _ in range(MAX_BODY_BYTES // 1_000_000 + 1))
    assert server.client.post("/api/tell", content=chunks).status_code == 413
    header_alone = png(Image.new("1", (8000, 7000)))[:100]
    response = server.client.post("/api/ask", files={"frame": header_alone}, data=SENSORS)
    assert response.status_code == 413


@pytest.mark.parametrize(
    ("path", "token", "size", "code"),
    [("ask", "old", 8e6, 401), ("asks", TOKEN, 8e6, 404), ("ask", TOKEN, MAX_BODY_BYTES + 1, 413)],
)
def test_a_refusal_reaches_a_client_that_sends_all_before_it_reads(server, path, token, size, code):
    headers = {"Authorization": f"Bearer {token}", "Connection": "close"}
    with closing(HTTPConnection(urlsplit(server.url).netloc, timeout=60)) as connection:
        connection.request("POST", f"/api/{path}", bytes(int(size)), headers)
        response = connection.getresponse()
        assert (response.status, json.load(response)["code"]) == (code, 2)


def test_a_form_may_have_a_large_field_and_is_refused_if_it_is_cut_off(server):
    context = json.dumps(CONTEXT) + " " * 2_000_000
    parts = {"context": (None, context), "request_id": (None, "whole")}
    request = server.client.build_request("POST", "/api/ask", files=parts)
    body, headers = request.read(), {"Content-Type": request.headers["Content-Type"]}
    before = server.study.status()
    refused = server.client.post("/api/ask", content=body[:-10], headers=headers)
    assert (refused.status_code, "cut off" in refused.text) == (400, True)
    assert server.study.status() == before
    assert server.client.post("/api/ask", content=body, headers=headers).status_code == 200


def test_a_picture_of_other_proportions_gets_a_warning(server):
    def is_questioned(size, orientation=1):
        tags, file = Image.Exif(), io.BytesIO()
        tags[274] = orientation
        Image.fromarray(PIXELS).resize(size).save(file, "JPEG", exif=tags)
        reply = server.client.post("/api/ask", files={"frame": file.getvalue()}, data=SENSORS)
        return "proportions" in reply.raise_for_status().text

    assert [is_questioned((64, 48)) for _ in range(3)] == [False] * 3
    assert is_questioned((64, 48), orientation=6) and is_questioned((64, 36))
    assert not is_questioned((96, 128), orientation=8)


def test_the_manuals_curl_uploads_a_frame(server, tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "frame.png")
    line = recipe("serve.md", "curl -H").replace("http://127.0.0.1:8000/", server.url)
    assert "trial" in json.loads(shell(f"{line.strip()} -F alloy=a", tmp_path).stdout)


def test_the_guides_curl_repeats_a_lost_reply_and_a_503_but_no_mistake(server):
    function = recipe("your-own-robot.md", "api()").partition("\n}")[0] + "\n}\n"
    body = json.dumps({"context": CONTEXT, "request_id": "repeated"})
    with proxied(server.url, [None, 503]) as (port, paths):
        function = function.replace(":8000", f":{port}")
        asked, refused = (shell(f"{function} api ask '{each}'") for each in (body, "{"))
    assert (asked.returncode, "trial" in json.loads(asked.stdout)) == (0, True)
    assert (refused.returncode, json.loads(refused.stdout)["code"], len(paths)) == (1, 2, 4)


def test_nothing_of_the_study_is_served_without_the_token(server):
    paths = ["/api/status", "/api/trials", "/api/download/policy.py", "/openapi.json", "/api/tell"]
    paths += [r.path for each in page.ROUTERS for r in each.routes if r.path.startswith("/page")]
    for token in ("x", TOKEN[:-1], TOKEN + "x"):
        with client(server.url, token) as stranger:
            assert {stranger.get(path).status_code for path in paths} == {401}
            assert stranger.post("/api/ask", json={"context": CONTEXT}).status_code == 401
    with client(server.url) as stranger:
        del stranger.headers["Authorization"]
        assert stranger.get("/api/status", params={"token": TOKEN}).status_code == 401
        assert stranger.get("/static/%2e%2e/guard.py").status_code == 401
        for path in page.PUBLIC:
            response = stranger.get(path)
            assert response.status_code == 200
            assert "alloy" not in response.text and "s.db" not in response.text
            assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    assert TOKEN not in server.log() + server.link


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "other.example", "Origin": "http://other.example"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),  # as through a tunnel
        ({"Host": "[::1]:9"}, 200),
        ({"Origin": "https://proxy.example", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Origin": "http://proxy.example", "Cmore-Page-Origin": "http://proxy.example"}, 200),
        ({"Origin": "http://other.example", "Cmore-Page-Origin": "http://proxy.example"}, 403),
    ],
)
def test_another_site_is_refused_even_with_the_token(server, headers, code):
    response = server.client.get("/api/status", headers=headers)
    assert response.status_code == code
    assert "Access-Control-Allow-Origin" not in response.headers


def test_a_logged_failure_with_no_values_is_listed_and_shown(server):
    server.study.add([(None, None, np.nan)])
    (listed,) = server.client.get("/api/trials?limit=1").json()["trials"]
    assert (listed["status"], listed["params"]) == ("failed", [None, None])
    for view in ("table", f"trial/{listed['trial']}"):
        assert "failed" in server.client.get(f"/page/{view}").raise_for_status().text


def test_downloads_hold_the_policy_and_every_frame(server, tmp_path):
    call(server.client, "ask", context=CONTEXT)
    (tmp_path / "policy.py").write_bytes(server.client.get("/api/download/policy.py").content)
    predict = runpy.run_path(tmp_path / "policy.py")["predict"]
    assert predict(CONTEXT) == call(server.client, "predict", context=CONTEXT)["named"]
    response = server.client.get("/api/download/trials.csv")
    assert "trials.zip" in response.headers["Content-Disposition"]
    zipfile.ZipFile(io.BytesIO(response.content)).extractall(tmp_path)
    rows = (tmp_path / "trials.csv").read_text().splitlines()
    assert len(rows) == 1 + len(list(server.study.trials()))
    np.testing.assert_array_equal(Image.open(next(tmp_path.glob("*/*.png"))), PIXELS)


def test_updates_run_behind_the_requests_and_the_server_follows_other_programs(tmp_path):
    tables = {"params": {"x": {"low": 0, "high": 10}}, "context": {"c": {}}}
    problem = cmore.Problem.from_dict(tables)
    study = cmore.Study.create(tmp_path / "s.db", problem, method="local", batch_size=10, seed=0)
    with served(study.path, token=None) as server:
        http = server.client
        assert "nothing has been learned" in call(http, "predict", context=[0])["warnings"][0]
        for c in np.random.default_rng(0).uniform(-1, 1, 30):
            asked = call(http, "ask", context={"c": c})
            call(http, "tell", trial=asked["trial"], reward=-((asked["named"]["x"] - 7 - c) ** 2))
        wait_until(lambda: http.get("/api/status").json()["updates"] == 3)
        assert call(http, "predict", context=[0.5])["params"] == [pytest.approx(7.5, abs=0.3)]
        assert http.get("/api/status?answers=true").json()["answers"]["rollouts"] == 30

        study.amend(1, drop=True)
        assert http.get("/api/status?answers=true").json()["answers"]["rollouts"] == 29
        tables["params"] = {"gain": {"low": 0, "high": 6}}
        study.configure(cmore.Problem.from_dict(tables), past={"gain": "x"})
        assert call(http, "ask", context=[0.5])["named"]["gain"] <= 6
        assert '"gain"' in http.get("/openapi.json").text

        server.process.send_signal(signal.SIGINT)
        assert server.process.wait(60) == 130
        assert server.log().count("\n") == 1  # the greeting, with no token and no traceback
        assert server.link.partition("#token=")[2] not in server.log()


def test_a_study_with_no_problem_file_is_served_over_tls(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    shell(recipe("serve.md", "openssl").partition("cmore serve")[0], tmp_path).check_returncode()
    cmore.Study.create(tmp_path / "s.db", cmore.CMORE([32768.62], 0.01, 1))
    trusted = ssl.create_default_context(cafile=cert)
    trusted.check_hostname = False  # curl checks the name below
    with served(tmp_path / "s.db", "--cert", cert, "--key", key, verify=trusted) as server:
        assert server.link.startswith("https://127.0.0.1:")
        route = f"--connect-to cell-a:8000:{urlsplit(server.url).netloc} -H 'Host: localhost'"
        assert "<title>" in shell(f"curl --cacert {cert} {route} https://cell-a:8000/").stdout
        np.save(tmp_path / "context.npy", [1.0])
        call(server.client, "ask", 400, context=str(tmp_path / "context.npy"))
        upload = {"file": (tmp_path / "context.npy").read_bytes()}
        assert server.client.post("/api/ask", files=upload).json()["trial"] == 1
        call(server.client, "tell", trial=1, reward=1, outcomes=[2, None])
        for view, name in {"run": "c0", "trial/1": "outcome1", "table": "p0"}.items():
            assert f">{name}<" in server.client.get(f"/page/{view}").text
        assert ">32768.62<" in server.client.post("/page/prediction", json={"context": 1}).text


def test_a_server_that_cannot_start_says_why(cli, monkeypatch):
    cli("init", "s.db", "--params", 1, "--sigma", 1, "--context-shape", 1)
    Path("junk.pem").write_text("junk")
    assert "no study" in cli("serve", "gone.db", code=2).err
    assert "gone.pem" in cli("serve", "s.db", "--cert", "gone.pem", code=2).err
    assert "PEM certificate" in cli("serve", "s.db", "--cert", "junk.pem", code=2).err
    assert "together with --cert" in cli("serve", "s.db", "--key", "junk.pem", code=2).err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--port" in cli("serve", "s.db", "--port", taken.getsockname()[1], code=4).err
    monkeypatch.setenv("CMORE_TOKEN", "two words")
    assert "CMORE_TOKEN" in cli("serve", "s.db", code=2).err


def test_listening_beyond_the_loopback_without_tls_warns(cli, monkeypatch):
    cli("init", "s.db", "--params", 1, "--sigma", 1, "--context-shape", 1)
    monkeypatch.delenv("CMORE_TOKEN", raising=False)
    monkeypatch.setattr("uvicorn.Server.run", lambda *arguments: None)
    assert "TLS" not in cli("serve", "s.db", "--port", 0).err
    # The socket is on the loopback all the same, and only claims to be on every address.
    monkeypatch.setattr(socket.socket, "getsockname", lambda self: ("0.0.0.0", 8000))
    result = cli("serve", "s.db", "--port", 0)
    assert "without TLS" in result.err
    assert result.out.startswith(f"http://{socket.gethostname()}:8000/#token=")


@pytest.mark.slow
def test_the_guides_loop_in_curl_prints_what_it_says(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", cmore.Problem.load(ROOT / "examples/weld.toml"))
    study.ask([3])
    script = recipe("your-own-robot.md", "api()")
    with served(study.path) as server:
        printed = shell(script.replace("http://127.0.0.1:8000/", server.url)).stdout
    *shown, predicted, status = printed.splitlines()
    for line, promised in zip(shown, re.findall("^# (.*)", script, re.M), strict=True):
        assert line.startswith(promised.removesuffix("...}"))
    assert json.loads(predicted)["named"].keys() == {"current", "speed"}
    assert json.loads(status)["outcomes"]["peak"]["violations"] == 0
