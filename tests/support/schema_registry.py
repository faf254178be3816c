"""A stand-in for Confluent's Schema Registry, and Protobuf classes that need no compiler."""

import json
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format


class _Routes(BaseHTTPRequestHandler):
    """The routes of Confluent's API that its serializers and deserializers use."""

    def do_GET(self):
        url = urlsplit(self.path)
        query, (kind, name, *rest) = dict(parse_qsl(url.query)), url.path.split("/")[1:]
        server = self.server
        server.asked.append(url.path)
        if kind == "subjects":
            found = server.subjects.get(unquote(name), {}).get(int(rest[1]))
        else:
            found = server.in_contexts.get((query.get("subject"), rest[0])) or server.schemas.get(rest[0])
        if found and found.get("schemaType") == "PROTOBUF" and query.get("format") != "serialized":
            found = found | {"schema": 'syntax = "proto3";'}  # The real one gives the file's text.
        self._answer(found)

    def do_POST(self):
        subject = unquote(urlsplit(self.path).path.split("/")[2])
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        versions = self.server.subjects.setdefault(subject, {})
        found = next((each for each in versions.values() if each["schema"] == schema["schema"]), None)
        if not found:
            number, version = 100 + len(self.server.schemas), len(versions) + 1
            guid = str(uuid.UUID(int=number))
            found = schema | {"id": number, "guid": guid, "subject": subject, "version": version}
            versions[version] = self.server.schemas[str(number)] = self.server.schemas[guid] = found
        self._answer(found)

    def _answer(self, found):
        status, body = (200, found) if found else (404, {"error_code": 40403, "message": "Schema not found"})
        if self.server.failing:
            status, body = self.server.failing, {"error_code": self.server.failing, "message": "no"}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def schema_registry():
    """`schemas` is by id or GUID as text. `in_contexts` is by subject and id, for other contexts."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Routes) as server:
        server.asked, server.failing = [], None
        server.schemas, server.in_contexts, server.subjects = {}, {}, {}
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def field(number, name, kind, more=""):
    """A field of a descriptor, in text format. A kind that starts with a dot names a message or an enum."""
    typed = f'type_name: "{kind}"' if kind.startswith(".") else f"type: TYPE_{kind.upper()}"
    return f'field {{ number: {number} name: "{name}" {typed} {more} }}'


def message_classes(*files):
    """A function from a message's full name to its class. A file is a module, or a descriptor as text."""
    pool = descriptor_pool.DescriptorPool()
    for file in files:
        if isinstance(file, str):
            pool.Add(text_format.Parse(file, descriptor_pb2.FileDescriptorProto()))
        else:
            pool.AddSerializedFile(file.DESCRIPTOR.serialized_pb)
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
