"""Downloads, against a server on loopback."""

import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from PIL import Image

from deepmorph_nb.datasets import downloads, segmentation
from deepmorph_nb.datasets.downloads import DataUnavailable, fetch, fetch_images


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
        if behaviour == "busy" or (behaviour == "flaky" and len(self.server.requests) < 3):
            return self.send_error(503)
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
    monkeypatch.setattr(downloads, "PAUSE", 0)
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


def test_mirrors_are_tried_in_turn_and_a_refusal_only_once(server, tmp_path):
    mirrors = sources(server, "good.zip", "forbidden", "truncated", "page", "fine")
    for _ in range(2):
        folder = fetch_images("good.zip", tmp_path / "images", mirrors)
    assert (folder / "set/beach/1.jpg").exists()
    assert server.requests == ["forbidden", *["truncated"] * 4, *["page"] * 4, "fine"]


def test_a_busy_server_is_tried_again_and_errors_keep_their_status(server, tmp_path):
    assert fetch("good.zip", tmp_path / "a", sources(server, "good.zip", "flaky")).exists()
    with pytest.raises(DataUnavailable, match=r"HTTP 403 Forbidden\)\n.*HTTP 503 Service Unavailable"):
        fetch("good.zip", tmp_path / "b", sources(server, "good.zip", "forbidden", "busy"))


def test_a_dense_set_is_fetched_file_by_file_and_checked(server, tmp_path, monkeypatch):
    picture = io.BytesIO()
    Image.fromarray(np.eye(3, dtype=bool)).save(picture, "png")
    names = [f"DIBCO{year}_H01_{kind}.png" for year in (2009, 2016) for kind in ("source", "target")]
    for name in names:
        monkeypatch.setitem(FILES, name, picture.getvalue())
    ((address, checksum),) = sources(server, names[0], "fine")
    monkeypatch.setattr(segmentation.Dibco, "address", address)
    monkeypatch.setattr(segmentation, "_checksums", lambda: {f"dibco/{name}": checksum for name in names})
    split = segmentation.load_pairs("dibco", tmp_path)
    assert [(page.name, ink.sum()) for page, ink in split.train + split.test] == [(names[0], 6), (names[2], 6)]
    (tmp_path / "dibco" / names[1]).write_bytes(picture.getvalue()[:-1])
    with pytest.raises(ValueError, match="wrong checksum"):
        segmentation.load_pairs("dibco", tmp_path)


@pytest.mark.parametrize("behaviour", ["forbidden", "truncated", "page", "silent"])
def test_a_failure_says_where_the_file_goes_and_leaves_nothing(server, tmp_path, behaviour, monkeypatch):
    monkeypatch.setattr(downloads, "TIMEOUT", (3, 0.1))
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
