"""Choices, vectors, batches, run sheets and the front, over the loopback."""

import base64
import csv
import io
import json

import numpy as np
import pytest
from serving import call, served

import cmore
from cmore.server import jobs, schemas
from cmore.server.selection import Selection

TABLES = {
    "params": {"time": {"low": 0, "high": 1, "unit": "h"}, "salt": {"choices": ["KCl", "NaI", 7]}},
    "context": {"curve": {"shape": [4]}, "count": {}},
    "outcomes": {"gain": {"goal": "maximize"}, "waste": {"goal": "minimize"}},
}
CONTEXT = {"curve": [1, 2, None, 4], "count": 3}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Trial i + 1 has a time of i / 12. The batch is too large for these tests to fill again."""
    path, problem = tmp_path_factory.mktemp("lab") / "s.db", cmore.Problem.from_dict(TABLES)
    study, rng = cmore.Study.create(path, problem, batch_size=12, seed=0), np.random.default_rng(0)
    study.add(
        (
            {"curve": rng.uniform(0, 5, 4), "count": i % 5},
            {"time": i / 12, "salt": ["KCl", "NaI", 7][i % 3]},
            None,
            [i / 12 + (i % 3 == 1), (i / 12) ** 2],
        )
        for i in range(12)
    )
    with served(path) as running:
        running.study = study
        yield running


def checked(server, op, **request):
    """The reply to a call, once both have been found to fit their schemas."""
    models, reply = schemas.models(server.study.problem), call(server.client, op, **request)
    for name, value in ((op.title(), request), (f"{op.title()}Reply", reply)):
        models[name].model_validate_json(json.dumps(value), strict=True)
    return reply


def test_a_vector_comes_as_a_list_as_text_inline_or_uploaded(server):
    text = "1\n2\nnan\n4"
    inline = "data:text/csv;base64," + base64.b64encode(text.encode()).decode()
    replies = [checked(server, "ask", context=CONTEXT | {"curve": x}) for x in (text, inline)]
    replies.append(checked(server, "ask", context=CONTEXT))
    upload = server.client.post("/api/ask", files={"curve": text.encode()}, data={"count": "3"})
    for reply in (*replies, upload.json()):
        stored = list(server.study.trials())[reply["trial"] - 1].context
        np.testing.assert_array_equal(stored, [1, 2, np.nan, 4, 3])
    refusal = call(server.client, "ask", 400, context=CONTEXT | {"curve": [1, 2]})
    assert "'curve': expected 4 values, got 2" in refusal["error"]


def test_no_request_makes_the_server_read_one_of_its_files(server, tmp_path):
    (file := tmp_path / "own.csv").write_text("9\n9\n9\n9")
    named, before = CONTEXT | {"curve": str(file)}, server.study.status()
    for op, request in [
        *((op, {"context": named}) for op in ("ask", "predict", "front")),
        ("ask", {"contexts": [CONTEXT, [str(file), 3]]}),
        ("amend", {"trial": 1, "context": {"curve": str(file)}}),
        ("amend", {"trial": 1, "context": [str(file), 3]}),
    ]:
        assert "A path is never accepted" in call(server.client, op, 400, **request)["error"]
    log = f"curve,count,time,salt,gain,waste\n{file},1,0.5,KCl,1,1\n"
    assert server.client.post("/api/import", content=log).status_code == 400
    assert server.study.status() == before and server.study.amendments() == []


def test_a_batch_keeps_what_is_held_and_shared_and_its_sheet_completes_it(server):
    contexts = [CONTEXT, CONTEXT | {"count": 1}]
    request = {"contexts": contexts, "count": 2, "hold": {"salt": 7}, "shared": ["time"]}
    trials = checked(server, "ask", **request, request_id="plate")["trials"]
    assert call(server.client, "ask", **request, request_id="plate")["trials"] == trials
    assert [trial["params"] for trial in trials] == [[trials[0]["named"]["time"], 7]] * 4
    sheet = server.client.get("/api/sheet/sheet.csv", params={"first": trials[1]["trial"]})
    heading, *rows = csv.reader(io.StringIO(sheet.text))
    assert [row[:2] for row in rows] == [
        [str(t["trial"]), n] for t, n in zip(trials[1:], "311", strict=True)
    ]
    rows[2][heading.index("gain")], rows[2][heading.index("waste")] = "0.5", "0.25"
    filled = "\n".join(map(",".join, [heading, *rows]))
    reply = server.client.post("/api/import", content=filled).json()
    assert (reply["completed"], reply["waiting"]) == (1, 2)
    (last,) = server.client.get("/api/trials?limit=1").json()["trials"]
    assert (last["outcomes"], last["context"]) == ({"gain": 0.5, "waste": 0.25}, {"count": 1})


def test_the_front_trades_one_goal_for_the_other(server):
    front = checked(server, "front", context=CONTEXT)["front"]
    times = np.array([each["named"]["time"] for each in front])
    assert np.ptp(times) > 0.5 and front[0]["named"]["salt"] == "NaI"
    html = jobs.front(server.study.path, {"context": CONTEXT})
    assert "<th>time (h)</th>" in html and "<td>NaI</td>" in html and "less is better" in html


@pytest.mark.parametrize(
    ("fields", "numbers"),
    [
        ({"where": "salt = nai, time >= 0,5 h"}, [11, 8]),
        ({"where": "kcl and count != 0", "sort": "count", "order": "up"}, [7, 4, 10]),
        ({"where": "salt=7", "sort": "time"}, [12, 9, 6, 3]),
        ({"show": "failed"}, []),
    ],
)
def test_the_trials_are_filtered_and_sorted(server, fields, numbers):
    selection = Selection(last=12, **fields)
    assert jobs.select(server.study.path, selection) == (numbers, len(numbers))


@pytest.mark.parametrize(
    ("where", "said"),
    [("tme > 1", "no column 'tme'"), ("salt > KCl", "= or !="), ("time > 3 min", "a value in h")],
)
def test_a_filter_that_makes_no_sense_says_why(server, where, said):
    with pytest.raises(ValueError, match=said):
        jobs.select(server.study.path, Selection(where=where))
