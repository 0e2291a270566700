"""A bare client of PostgreSQL's protocol, for messages that no driver would send."""

import hashlib
import hmac
import secrets
import socket
import struct
from base64 import b64decode, b64encode

from servers import HOST, PATIENCE


def message(kind, body=b""):
    return kind + struct.pack("!i", len(body) + 4) + body


def string(text):
    return text.encode() + b"\0"


def startup(user="admin", version=3 << 16):
    settings = b"".join(map(string, ["user", user, "database", "plait", ""]))
    return message(b"", struct.pack("!i", version) + settings)


def query(sql):
    return message(b"Q", string(sql))


def parse(sql, name=""):
    return message(b"P", string(name) + string(sql) + struct.pack("!h", 0))


def bind(*values, statement="", portal="", binary=False, result_formats=()):
    body = string(portal) + string(statement) + struct.pack("!hhh", 1, binary, len(values))
    for value in values:
        body += struct.pack("!i", len(value)) + value
    count = len(result_formats)
    return message(b"B", body + struct.pack(f"!h{count}h", count, *result_formats))


def describe_statement(name=""):
    return message(b"D", b"S" + string(name))


def execute(portal="", limit=0):
    return message(b"E", string(portal) + struct.pack("!i", limit))


def close_statement(name):
    return message(b"C", b"S" + string(name))


SYNC = message(b"S")
FLUSH = message(b"H")


class Replies(list):
    """Messages from the server, as pairs of a kind and a body."""

    @property
    def kinds(self):
        return "".join(kind for kind, _ in self)

    def bodies(self, wanted):
        return [body for kind, body in self if kind == wanted]

    @property
    def sqlstates(self):
        fields = (field for body in self.bodies("E") for field in body.split(b"\0"))
        return [field[1:].decode() for field in fields if field.startswith(b"C")]

    @property
    def rows(self):
        return [list(values_of(body)) for body in self.bodies("D")]

    @property
    def integers(self):
        return [int(value) for [value] in self.rows]


def values_of(row):
    offset = 2
    while offset < len(row):
        (length,) = struct.unpack_from("!i", row, offset)
        offset += 4
        yield None if length < 0 else row[offset : offset + length]
        offset += max(length, 0)


class Wire:
    def __init__(self, server):
        self.server = server
        self.socket = socket.create_connection((HOST, server.port), timeout=PATIENCE)
        self.input = self.socket.makefile("rb")

    def close(self):
        self.input.close()
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(b"".join(messages))

    def read(self, until=""):
        """Reads up to a message of one of the kinds in `until`, or to the connection's end."""
        replies = Replies()
        try:
            while len(header := self.input.read(5)) == 5:
                kind, length = struct.unpack("!ci", header)
                replies.append((kind.decode(), self.input.read(length - 4)))
                if kind.decode() in until:
                    break
        except ConnectionResetError:
            pass
        return replies

    def exchange(self, *messages):
        self.send(*messages)
        return self.read(until="Z")

    def login(self, user="admin", password=None):
        """Logs in by SCRAM-SHA-256 (RFC 7677), and returns the replies from its last step."""
        self.send(startup(user))
        offer = self.read(until="RE")
        if offer.kinds != "R":
            return offer
        assert b"SCRAM-SHA-256" in offer[0][1][4:].split(b"\0"), offer

        first = b"n=,r=" + secrets.token_hex(12).encode()
        initial = b"n,," + first
        self.send(
            message(b"p", string("SCRAM-SHA-256") + struct.pack("!i", len(initial)) + initial)
        )
        challenge = self.read(until="RE")
        if challenge.kinds != "R":
            return challenge

        server_first = challenge[0][1][4:]
        fields = dict(field.split(b"=", 1) for field in server_first.split(b","))
        secret = (password or self.server.password).encode()
        salted = hashlib.pbkdf2_hmac("sha256", secret, b64decode(fields[b"s"]), int(fields[b"i"]))
        key = hmac.digest(salted, b"Client Key", "sha256")
        final = b"c=biws,r=" + fields[b"r"]
        transcript = b",".join([first, server_first, final])
        signature = hmac.digest(hashlib.sha256(key).digest(), transcript, "sha256")
        proof = bytes(a ^ b for a, b in zip(key, signature, strict=True))
        return self.exchange(message(b"p", final + b",p=" + b64encode(proof)))
