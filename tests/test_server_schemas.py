"""The Pydantic models agree with what the protocol takes and gives."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from pydantic import ValidationError

import cmore
from cmore.protocol import requests
from cmore.server import openapi, schemas
from cmore.server.records import record
from cmore.study.served import ServedStudy

# Pydantic would not take these names for fields.
TABLES = {
    "goal": "maximize",
    "params": {"_gain": {"low": 1, "high": 8, "integer": True}, "model_config": {"value": 2}},
    "context": {"frame": {"shape": [6, 6]}, "copy": {"choices": ["a", 1]}},
    "outcomes": {"peak load": {"target": 3, "tolerance": 1}},
}
CONTEXT = {"frame": np.eye(6).tolist(), "copy": 1}


@pytest.mark.parametrize(
    ("source", "context", "outcomes"),
    [
        (cmore.Problem.from_dict(TABLES), CONTEXT, {"peak load": 2}),
        (cmore.CMORE([0], 1, 2), [1, 2], [2]),
    ],
)
def test_each_model_has_the_fields_of_its_call(tmp_path, source, context, outcomes):
    options = {"method": "local"} if isinstance(source, cmore.Problem) else {}
    study = ServedStudy(cmore.Study.create(tmp_path / "s.db", source, **options).path)
    models = schemas.models(study.problem)

    def check(name, value):
        models[name].model_validate_json(json.dumps(value), strict=True, extra="forbid")

    for call, request in {
        "ask": {"context": context, "request_id": "a"},
        "predict": {"context": context},
        "tell": {"trial": 1, "reward": 1, "outcomes": outcomes},
        "amend": {"trial": 1, "reward": 2},
    }.items():
        check(call.title(), request)
        check(f"{call.title()}Reply", requests.answer(study, call, request))
        with pytest.raises(ValueError, match="expected only") as refusal:
            requests.fields(call, {"?": 1})
        accepted = re.findall(r"'(\w+)'", str(refusal.value))
        assert set(models[call.title()].model_fields) == {"id", *accepted}
    check("StatusReply", requests.answer(study, "status", {}))
    records = [record(study.problem, trial) for trial in study.page()]
    assert models["TrialsReply"](trials=records).trials[0].model_extra == {}
    with pytest.raises(ValidationError, match="context"):
        check("Ask", {"context": {"other": 1}})

    document = openapi.describe("s.db", study.problem)
    used = set(re.findall(r'"#/components/schemas/(\w+)"', json.dumps(document)))
    assert used == set(document["components"]["schemas"])


def test_the_shell_and_the_pipe_do_not_load_pydantic():
    program = "import sys, cmore.cli, cmore.protocol.requests; sys.exit('pydantic' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
