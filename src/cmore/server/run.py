"""Put the application together, and listen."""

import ipaddress
import secrets
import socket
import ssl
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import uvicorn
from fastapi import FastAPI
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from cmore.protocol.errors import EXPECTED
from cmore.server import api, notices, page
from cmore.server.delivery import Delivery
from cmore.server.guard import Guard
from cmore.server.responses import error_response
from cmore.server.service import Service

_TOKEN_BYTES = 24  # of randomness in a token that is made here, as in Jupyter Server's
_MIN_TOKEN_LENGTH = 16  # a shorter one could be guessed, as wrong tries are not slowed down
_KEEP_ALIVE_SECONDS = 120  # longer than most trials, so that a machine keeps its connection
_SHUTDOWN_SECONDS = 3  # for requests under way; each is safe to repeat if it is cut off
_KEPT_BYTES = 16_000_000  # over the arrays of a draw that allows for 192 waiting trials


def serve(
    path: Path,
    host: str,
    port: int,
    own_token: str | None,
    certificate: Path | None,
    key: Path | None,
    announce: Callable[[str], object],
) -> None:
    """Serve a study until interrupted. `announce` gets the page's link once the port is open.

    A token that is made here is in the link's fragment, which browsers send to no server. The
    user's `own_token` outlives this run, so it is left out, lest it end up in a log.
    """
    token = _checked_token(own_token) if own_token else secrets.token_hex(_TOKEN_BYTES)
    _check_certificate(certificate, key)
    service = Service(path)
    with _listen(host, port) as listener:
        address, port = listener.getsockname()[:2]
        is_local = ipaddress.ip_address(address).is_loopback
        if not (is_local or certificate):
            warnings.warn(
                "listening beyond the loopback without TLS: anyone who can read this network's "
                "traffic can take the token. Give --cert and --key",
                stacklevel=1,
            )
        local_name = host.lower() if is_local else None
        config = uvicorn.Config(
            Delivery(Guard(_application(service), token, page.PUBLIC, local_name)),
            ssl_certfile=certificate,
            ssl_keyfile=key,
            ws="none",
            lifespan="on",
            log_level="warning",
            access_log=False,  # a client might put the token in a URL
            server_header=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        )
        link = f"{'https' if certificate else 'http'}://{_link_host(host, address)}:{port}/"
        announce(link if own_token else f"{link}#token={token}")
        notices.route_warnings()
        _keep_freed_memory()
        uvicorn.Server(config).run([listener])


def _application(service: Service) -> FastAPI:
    """FastAPI's own description cannot follow the study, and its pages for it need the internet."""
    app = FastAPI(lifespan=service.running, openapi_url=None, redirect_slashes=False)
    app.state.service = service
    for router in (api.router, *page.ROUTERS):
        app.include_router(router)
    for kind in (HTTPException, ClientDisconnect, *EXPECTED, Exception):
        app.add_exception_handler(kind, error_response)
    return app


def _keep_freed_memory() -> None:
    """Spare each `ask` the page faults of its temporary arrays.

    glibc hands freed blocks back to the system, unless it has once freed a larger one (mallopt(3),
    on the dynamic M_MMAP_THRESHOLD). This block is never touched, and elsewhere it does nothing.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def _checked_token(token: str) -> str:
    if not (token.isascii() and token.isprintable()) or " " in token:
        raise ValueError("CMORE_TOKEN: expected printable ASCII with no spaces, to fit in a header")
    if len(token) < _MIN_TOKEN_LENGTH:
        message = f"CMORE_TOKEN could be guessed: give it {_MIN_TOKEN_LENGTH} characters or more"
        warnings.warn(message, stacklevel=1)
    return token


def _check_certificate(certificate: Path | None, key: Path | None) -> None:
    if certificate is None:
        if key is not None:
            raise ValueError("--key: expected it together with --cert")
        return
    for file in filter(None, (certificate, key)):
        file.stat()  # whose error names the missing file, where OpenSSL's does not
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except ssl.SSLError as error:
        raise ValueError(
            f"--cert and --key: expected a PEM certificate, and its key with no password ({error})"
        ) from None


def _listen(host: str, port: int) -> socket.socket:
    """Open the port here, so that a failure is one line, and port 0 can be announced."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (socket.gaierror, UnicodeError):
        raise ValueError(f"--host: expected an address of this computer, got {host!r}") from None
    family, *_, address = min(found)  # IPv4 first, which is all that many controllers have
    try:
        listener = socket.create_server(address, family=family)
    except OSError as error:
        raise OSError(f"could not listen: {error.strerror}. Try another --port or --host") from None
    # Connections inherit this. Without it, each reply's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _link_host(host: str, address: str) -> str:
    if ipaddress.ip_address(address).is_unspecified:  # such as 0.0.0.0, which no browser opens
        return socket.gethostname()
    return f"[{host}]" if ":" in host else host
