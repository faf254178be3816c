"""A one-page shop that tests the text of its pay button: python shop.py [PORT]"""

import os
import sys
from html import escape
from http.cookies import SimpleCookie
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from uuid import uuid4

from trackstop_allocator import Allocator, KafkaSettings

allocator = Allocator(
    os.environ.get("TRACKSTOP_REDIS_URL", "redis://127.0.0.1:6379/0"),
    publish_to=KafkaSettings(brokers=os.environ.get("TRACKSTOP_KAFKA_BROKERS", "127.0.0.1:9092")),
)


class Shop(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        if self.path != "/":
            self.send_error(404)
            return
        user = self.visitor()
        # This also publishes the exposure. The fallback keeps the shop open when there is no plan.
        answer = allocator.assign("pay-button", user, fallback="control", fallback_value="Continue")
        self.reply(user, f'<form method="post"><button>{escape(answer.value)}</button></form>')

    def do_POST(self) -> None:
        user, order = self.visitor(), uuid4()
        allocator.track(user, "purchase", value=19.9, id=order)
        self.reply(user, "<p>Thank you for your order.</p>")

    def visitor(self) -> str:
        cookie = SimpleCookie(self.headers["Cookie"]).get("visitor")
        return cookie.value if cookie and cookie.value.isalnum() and len(cookie.value) <= 32 else uuid4().hex

    def reply(self, user: str, content: str) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.send_header("Set-Cookie", f"visitor={user}; Max-Age=31536000; HttpOnly; SameSite=Lax")
        self.end_headers()
        self.wfile.write(f"<!doctype html><title>Shop</title><h1>A teapot, 19.90</h1>{content}".encode())


port = int(sys.argv[1]) if len(sys.argv) > 1 else 8000
with allocator, ThreadingHTTPServer(("127.0.0.1", port), Shop) as server:
    print(f"The shop is open at http://127.0.0.1:{port}/", flush=True)
    server.serve_forever()
