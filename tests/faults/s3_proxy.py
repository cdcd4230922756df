"""An S3 server without conditional writes: a proxy in front of the `bucket` fixture's."""

import os
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def s3_proxy(conditions, monkeypatch):
    """Meanwhile the environment leads to a server by which conditions are `ignored` or `refused`."""
    upstream = os.environ["AWS_ENDPOINT_URL"].removeprefix("http://")

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if self.headers.get("Transfer-Encoding") == "chunked":
                while size := int(self.rfile.readline(), 16):
                    body += self.rfile.read(size + 2)[:size]
                self.rfile.readline()
                del self.headers["Transfer-Encoding"]
            plain = {name: value for name, value in self.headers.items() if not name.startswith("If-")}
            if conditions == "refused" and len(plain) < len(self.headers):
                status, body = 501, b"<Error><Code>NotImplemented</Code></Error>"
                headers = [("Content-Length", len(body))]
            else:
                with closing(HTTPConnection(upstream, timeout=10)) as connection:
                    connection.request(self.command, self.path, body, plain)
                    answer = connection.getresponse()
                    status, headers, body = answer.status, answer.getheaders(), answer.read()
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_HEAD = do_PUT = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server, monkeypatch.context() as patch:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        try:
            yield
        finally:
            server.shutdown()
