"""A real `cmore serve` on the loopback, for the tests and for benchmarks/server.py."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx

TOKEN = "a-token-for-the-tests"
LIFETIME_SECONDS = 300

# The alarm ends a server that a killed test run has left behind.
_PROGRAM = f"""
import signal
from cmore.cli import main
signal.alarm({LIFETIME_SECONDS})
main()
"""


@contextmanager
def served(path, *options, port=0, token=TOKEN, verify=False):
    """The server's `process`, its printed `link`, its `url`, a `client` and its `log()`."""
    line = [sys.executable, "-c", _PROGRAM, "serve", *map(str, [path, "--port", port, *options])]
    env = os.environ | {"CMORE_TOKEN": token or ""}
    with (
        tempfile.NamedTemporaryFile() as errors,
        subprocess.Popen(
            line, env=env, stdout=subprocess.PIPE, stderr=errors, text=True
        ) as process,
    ):
        try:
            link, log = process.stdout.readline().strip(), Path(errors.name).read_text
            assert link, log()
            url, _, made = link.partition("#token=")
            with client(url, token or made, verify) as http:
                yield SimpleNamespace(process=process, link=link, url=url, client=http, log=log)
        finally:
            process.kill()


def client(url, token=TOKEN, verify=False):
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.Client(base_url=url, headers=headers, timeout=100, trust_env=False, verify=verify)


def call(http, op, code=200, **fields):
    response = http.post(f"/api/{op}", json=fields)
    assert response.status_code == code, response.text
    return response.json()


def wait_until(condition, seconds=100):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.05)
