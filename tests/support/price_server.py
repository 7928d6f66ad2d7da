"""A server of price files on loopback."""

import contextlib
import ssl
import threading
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from tests.support.basics import MONDAY


def price_text(per_mwh, start=MONDAY):
    """By the hour."""
    rows = (f"{start + timedelta(hours=k):%Y-%m-%d %H:%M},{p}\n" for k, p in enumerate(per_mwh))
    return "time (UTC),price (EUR/MWh)\n" + "".join(rows)


@contextlib.contextmanager
def price_server(certificates=None):
    """`answers` has, by path, a body, a status, or (status, headers, body).

    While `may_answer` is clear, requests wait. `certificates` is the folder of `make_authority`.
    """
    served = SimpleNamespace(answers={}, asked=[], may_answer=threading.Event())
    served.may_answer.set()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            served.asked.append((self.path, self.headers))
            served.may_answer.wait()
            answer = served.answers.get(self.path.partition("?")[0], 404)
            if not isinstance(answer, tuple):
                answer = (answer, {}, "") if isinstance(answer, int) else (200, {}, answer)
            status, headers, body = answer
            body = body.encode() if isinstance(body, str) else body
            with contextlib.suppress(OSError):  # the client may have given up
                self.send_response(status)
                for name, value in ({"Content-Length": len(body)} | headers).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if certificates:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificates / "server.pem", certificates / "server.key")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        served.url = f"http{'s' * bool(certificates)}://127.0.0.1:{server.server_port}"
        try:
            yield served
        finally:
            served.may_answer.set()
            server.shutdown()
