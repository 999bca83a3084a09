"""A real mail server and a real web server on loopback, which keep what they are sent."""

import contextlib
import email
import email.policy
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from aiosmtpd.controller import Controller

from tests.support.processes import free_port

SECRET = "s3cret-token"


class Hook(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _HookHandler)
        self.messages, self.is_away, self.refuses = [], False, None
        self.url = f"json://user:{SECRET}@127.0.0.1:{self.server_port}/{SECRET}"

    def take(self):
        taken, self.messages = self.messages, []
        return taken

    def titles(self):
        return [message["title"] for message in self.take()]


class _HookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        fails = self.server.is_away or (self.server.refuses and self.server.refuses in message["title"])
        if not fails:
            self.server.messages.append(message)
        self.send_response(500 if fails else 200)
        self.end_headers()
        self.wfile.write(self.path.encode())  # as error pages do

    def log_message(self, *arguments):
        pass


@contextlib.contextmanager
def webhook():
    with Hook() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


class Mailbox:
    def __init__(self):
        self.mails, self.port = [], free_port()
        self.url = f"mailto://127.0.0.1:{self.port}?from=n2ogw@example.org&to=carbon@example.org"

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


@contextlib.contextmanager
def mail_server():
    box = Mailbox()
    controller = Controller(box, hostname="127.0.0.1", port=box.port, ready_timeout=40)
    controller.start()
    try:
        yield box
    finally:
        controller.stop()
