"""Clients that retry, through `kill -9` of the server and of the process that makes its updates."""

import os
import resource
import signal
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from urllib.parse import urlsplit

import httpx
import numpy as np
import pytest
from helpers import reward, same_policy, sample
from serving import call, children, client, served, wait_until

import cmore

CLIENTS = 4
ROLLOUTS = 30  # of each client
BATCH = 10


def optimizer():
    return cmore.CMORE(np.zeros(3), 1, 2, batch_size=BATCH, seed=0)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


def machine(url, index, acknowledged):
    """Each call is sent until it is answered, and then again as if that answer had been lost."""
    deadline = time.monotonic() + 200

    def insist(op, **fields):
        while time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                return call(http, op, **fields)
            time.sleep(0.05)
        raise TimeoutError

    with client(url) as http:
        for i, context in enumerate(sample(ROLLOUTS, np.random.default_rng(index))):
            request = {"context": context.tolist(), "request_id": f"{index}-{i}"}
            asked = insist("ask", **request)
            value = float(reward(np.array(asked["params"]), context))
            insist("tell", trial=asked["trial"], reward=value)
            acknowledged.append((asked["trial"], context.tolist(), asked["params"], value))
            if i % 3 == 0:
                assert insist("ask", **request)["params"] == asked["params"]
                insist("tell", trial=asked["trial"], reward=value)


@pytest.mark.parametrize("kills", [[0.4], pytest.param([0.25, 0.6], marks=pytest.mark.slow)])
def test_no_acknowledged_rollout_is_lost_or_doubled_by_killing_the_server(tmp_path, kills):
    study, acknowledged = cmore.Study.create(tmp_path / "s.db", optimizer()), []
    total, port, machines = CLIENTS * ROLLOUTS, 0, []
    with ThreadPoolExecutor(CLIENTS) as pool:
        for share in kills:
            with served(study.path, port=port) as server:
                port = urlsplit(server.url).port
                machines = machines or [
                    pool.submit(machine, server.url, i, acknowledged) for i in range(CLIENTS)
                ]
                wait_until(lambda share=share: len(acknowledged) >= share * total)
                orphans = children(server.process)
                server.process.kill()
                server.process.wait()
                time.sleep(0.1)
                stored = {trial.id: trial.reward for trial in study.trials()}
                assert all(stored[number] == value for number, *_, value in acknowledged)
                assert orphans and len(acknowledged) < total
                wait_until(lambda orphans=orphans: not any(map(is_running, orphans)))
        with served(study.path, port=port) as server:
            for each in machines:
                each.result()
            wait_until(lambda: study.status()["updates"] == total // BATCH)

    stored = [(t.id, t.context.tolist(), t.params.tolist(), t.reward) for t in study.trials()]
    assert stored == sorted(acknowledged) and len(stored) == total
    learned = study.policy
    study.configure(batch_size=BATCH)  # which learns every trial again, once
    assert same_policy(learned, study.policy)


@pytest.mark.slow
def test_no_request_waits_for_an_update_and_updates_resume_after_their_process_dies(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", optimizer())
    with served(study.path) as server:
        wait_until(lambda: len(children(server.process)) == 2)  # with multiprocessing's tracker
        updater = max(children(server.process))
        os.kill(updater, signal.SIGSTOP)
        try:
            for context in sample(3 * BATCH, np.random.default_rng(0)):
                asked = call(server.client, "ask", context=context.tolist())
                call(server.client, "tell", trial=asked["trial"], reward=asked["params"][0])
            assert study.status() == {"completed": 30, "pending": 0, "failed": 0, "updates": 0}
        finally:
            os.kill(updater, signal.SIGKILL)
        wait_until(lambda: study.status()["updates"] == 3)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_every_client_hears_that_updates_cannot_be_stored_until_they_can(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", optimizer())
    with served(study.path) as server:
        http = server.client
        wait_until(lambda: len(children(server.process)) == 2)
        updater, size = max(children(server.process)), resource.RLIMIT_FSIZE
        usual = resource.prlimit(updater, size)
        resource.prlimit(updater, size, (1, usual[1]))  # as if its disk were full
        for context in sample(BATCH, np.random.default_rng(0)):
            asked = call(http, "ask", context=context.tolist())
            call(http, "tell", trial=asked["trial"], reward=asked["params"][0])
        wait_until(lambda: http.get("/page/pulse").json()["trouble"], 30)
        for reply in (
            call(http, "ask", context=[0, 0]),
            call(http, "tell", trial=BATCH + 1, reward=0),
            http.get("/api/status").json(),
        ):
            assert "learning has stopped: could not use" in reply["warnings"][0]
        resource.prlimit(updater, size, usual)
        wait_until(lambda: "warnings" not in http.get("/api/status").json())
        assert study.status()["updates"] == 1


@pytest.mark.parametrize("presses", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_ctrl_c_refuses_a_waiting_call_and_ends_the_server(tmp_path, request, presses):
    study = cmore.Study.create(tmp_path / "s.db", optimizer())
    usual = signal.signal(signal.SIGINT, signal.SIG_IGN)  # as in a script's background job
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    with (
        ThreadPoolExecutor(1) as pool,
        served(study.path) as server,
        closing(sqlite3.connect(study.path, timeout=60)) as viewer,
    ):
        call(server.client, "ask", context=[0, 0])
        viewer.execute("BEGIN EXCLUSIVE")
        waiting = pool.submit(call, server.client, "ask", 503, context=[0, 0])
        wait_until(lambda: "has locked" in server.log())
        for _ in range(presses):  # the second skips the wait for requests under way
            server.process.send_signal(signal.SIGINT)
            time.sleep(0.2)
        assert "stopping" in waiting.result()["error"]
        assert server.process.wait(20) == 130
        assert "Traceback" not in server.log()
