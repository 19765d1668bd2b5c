"""Downloads, against a server on loopback."""

import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from deepmorph_nb.data import downloads
from deepmorph_nb.data.downloads import DataUnavailable, fetch, fetch_images


def archive(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as contents:
        for name in names:
            contents.writestr(name, "pixels" * 500)
    return buffer.getvalue()


FILES = {"good.zip": archive("set/beach/1.jpg"), "leaves.zip": archive("set/beach/1.jpg", "../outside.jpg")}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        _, behaviour, name = self.path.split("/")
        self.server.requests.append(behaviour)
        if behaviour == "silent":
            return self.server.finished.wait(5)
        if behaviour == "forbidden":
            return self.send_error(403)
        body = b"<html>Please log in</html>" if behaviour == "page" else FILES[name]
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:100] if behaviour == "truncated" else body)


@pytest.fixture
def server(monkeypatch):
    monkeypatch.delenv("DEEPMORPH_OFFLINE")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.finished = [], threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.finished.set()
        server.shutdown()


def sources(server, name, *behaviours):
    checksum = "sha256:" + hashlib.sha256(FILES[name]).hexdigest()
    return [(f"http://127.0.0.1:{server.server_port}/{behaviour}", checksum) for behaviour in behaviours]


def test_mirrors_are_tried_in_turn_and_only_once(server, tmp_path):
    mirrors = sources(server, "good.zip", "forbidden", "truncated", "page", "fine")
    for _ in range(2):
        folder = fetch_images("good.zip", tmp_path / "images", mirrors)
    assert (folder / "set/beach/1.jpg").exists()
    assert server.requests == ["forbidden", "truncated", "page", "fine"]


@pytest.mark.parametrize("behaviour", ["forbidden", "truncated", "page", "silent"])
def test_a_failure_says_where_the_file_goes_and_leaves_nothing(server, tmp_path, behaviour, monkeypatch):
    monkeypatch.setattr(downloads, "TIMEOUT", (3, 0.5))
    with pytest.raises(DataUnavailable) as error:
        fetch("good.zip", tmp_path, sources(server, "good.zip", behaviour))
    assert f"Put it at {tmp_path / 'good.zip'}" in str(error.value)
    assert not list(tmp_path.iterdir())


def test_an_archive_cannot_leave_its_folder(server, tmp_path):
    with pytest.raises(ValueError, match="leaves its folder"):
        fetch_images("leaves.zip", tmp_path / "images", sources(server, "leaves.zip", "fine"))
    assert not list(tmp_path.rglob("*.jpg"))


def test_a_users_file_is_never_replaced(server, tmp_path):
    (tmp_path / "good.zip").write_bytes(b"mine")
    with pytest.raises(ValueError, match="wrong checksum"):
        fetch("good.zip", tmp_path, sources(server, "good.zip", "fine"))
    assert (tmp_path / "good.zip").read_bytes() == b"mine"
