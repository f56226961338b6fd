"""A real `cmore serve` on the loopback, for the tests and for benchmarks/server.py."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import httpx

TOKEN = "a-token-for-the-tests"
LIFETIME_SECONDS = 300

# The alarm ends a server that a killed test run has left behind. SIGINT gets its usual handler,
# as a shell script starts its background jobs with that signal ignored.
_PROGRAM = f"""
import signal
from cmore.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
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


@contextmanager
def proxied(url, faults=()):
    """The port of a proxy that sets Host to 127.0.0.1, and the paths that it has been asked for.

    Each of `faults` replaces one reply: a status, or None to lose the reply.
    """
    faults, paths = list(faults), []

    class Proxy(BaseHTTPRequestHandler):
        def relay(self):
            paths.append(self.path)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            headers = {**self.headers, "Host": "127.0.0.1"}
            reply = upstream.request(self.command, self.path, content=body, headers=headers)
            if faults:
                if (status := faults.pop(0)) is None:
                    return
                reply = httpx.Response(status, json={"error": "busy"}, headers={"Retry-After": "1"})
            self.send_response_only(reply.status_code)
            for header in reply.headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(reply.content)

        do_GET = do_POST = relay

    with (
        httpx.Client(base_url=url, timeout=100, trust_env=False, verify=False) as upstream,
        ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy,
    ):
        threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield proxy.server_port, paths
        finally:
            proxy.shutdown()


def children(process):
    found = subprocess.run(["pgrep", "-P", str(process.pid)], capture_output=True, text=True)
    return [int(pid) for pid in found.stdout.split()]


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
