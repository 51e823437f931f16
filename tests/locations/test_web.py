"""Servers on loopback that fail in the ways that real ones do."""

import http.server
import threading

import pytest

from tvpdist import InputError
from tvpdist.locations import locate
from tvpdist.readers.build import from_wide

TABLE = b"year,a\n2000,1.5\n2001,2.5\n"
THROTTLED = b"<Error><Code>ThrottlingException</Code><Message>Rate exceeded</Message></Error>"


@pytest.fixture
def server():
    """Serves one table at `path`, once it has given the answers in `failures`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            answer = (200, TABLE) if self.path == running.path else (404, b"")
            status, body = running.failures.pop() if running.failures else answer
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.path = "/data.csv"
        running.failures = []
        running.address = f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        yield running
        running.shutdown()


def test_a_busy_web_server_is_asked_again(server):
    server.failures = [(503, b"")] * 4
    assert from_wide(f"{server.address}/data.csv").time.tolist() == [2000, 2001]


def test_only_what_is_absent_is_called_absent(server):
    with pytest.raises(InputError, match="there is no file"):
        from_wide(f"{server.address}/other.csv")
    server.failures = [(403, b"")] * 20
    with pytest.raises(InputError, match="cannot read .*403"):
        from_wide(f"{server.address}/data.csv")


def test_a_web_address_keeps_its_last_slash(server):
    server.path = "/series/csv/"
    assert from_wide(f"{server.address}/series/csv/").time.tolist() == [2000, 2001]


def test_an_object_store_that_throttles_with_a_400_is_asked_again(server):
    server.path = "/bucket/data.csv"
    server.failures = [(400, THROTTLED)] * 3
    assert locate("s3://bucket/data.csv", {"endpoint_url": server.address, "anon": True}).read() == TABLE
