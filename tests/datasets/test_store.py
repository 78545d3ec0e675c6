import hashlib
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

import replication as rep
from replication import datasets
from replication.datasets._registry import SOURCES

pytestmark = pytest.mark.usefixtures("no_raw_data")
CONTENT = b"a header\n,Lo 10,Hi 10\n19630102,1.5,0.5\n19630201,9,1\n\n,Lo 10,Hi 10\n19630102,7,1\n"


@pytest.fixture
def server(monkeypatch):
    """A loopback mirror. Set its `body` to what it should send."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.paths.append(self.path)
            self.send_response(200 if self.server.body else 404)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write(self.server.body)

        def log_message(self, *_):
            pass

    source = replace(SOURCES["size_portfolios"], sha256=hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setitem(SOURCES, "size_portfolios", source)
    with HTTPServer(("127.0.0.1", 0), Handler) as mirror:
        mirror.body, mirror.paths = CONTENT, []
        monkeypatch.setenv("REPLICATION_MIRROR", f"http://127.0.0.1:{mirror.server_port}")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        threading.Thread(target=mirror.serve_forever, args=(0.01,), daemon=True).start()
        yield mirror
        mirror.shutdown()


def test_fetch_then_load(server):
    assert datasets.status().status["size_portfolios"] == "missing"
    path = datasets.fetch("size_portfolios")
    assert datasets.fetch("size_portfolios") == path
    assert server.paths == [f"/{SOURCES['size_portfolios'].copy}/{path.name}"]
    assert datasets.status().status["size_portfolios"] == "verified"
    loaded = datasets.load("size_portfolios")
    assert (loaded.evidence, loaded.frame.to_numpy().tolist()) == ("substitute", [[1963, 1.0]])


@pytest.mark.parametrize(
    "body", [CONTENT[:20], CONTENT.replace(b"1.5", b"2.5"), b""], ids=["cut", "altered", "gone"]
)
def test_a_bad_download_leaves_nothing(server, body, tmp_path):
    server.body = body
    with pytest.raises(rep.InputError, match="Nothing was saved.*French"):
        datasets.fetch("size_portfolios", tmp_path / "raw")
    assert not list((tmp_path / "raw").iterdir())


def test_the_users_own_copy_is_used_with_a_note_and_never_replaced(server, tmp_path):
    own = tmp_path / SOURCES["size_portfolios"].file
    own.write_bytes(CONTENT.replace(b"1.5", b"2.5"))
    assert "checksum" in datasets.load("size_portfolios", tmp_path).note
    with pytest.raises(rep.InputError, match="another checksum"):
        datasets.fetch("size_portfolios", tmp_path)
    assert b"2.5" in own.read_bytes()
    own.write_text("something else")
    with pytest.raises(rep.InputError, match="not the expected file"):
        datasets.load("size_portfolios", tmp_path)


@pytest.mark.parametrize("name", [name for name, source in SOURCES.items() if source.stand_in])
def test_stand_ins_are_seeded_and_say_what_they_are(name):
    first, second = datasets.load(name), datasets.load(name)
    pd.testing.assert_frame_equal(first.frame, second.frame)
    assert (first.evidence, first.sha256) == ("synthetic", None)
    assert "fetch" in first.note or "--data-dir" in first.note


def test_the_psid_stand_in_has_the_real_shape():
    women = datasets.load("voena").frame
    sizes, exposure = women.groupby("state").size(), women.groupby("state").uni_comprop.mean()
    assert (len(women), women.person.nunique(), len(sizes)) == (44_808, 3_437, 51)
    assert (sizes.min(), sizes.max(), exposure.between(0, 1, "neither").sum()) == (3, 3_552, 5)
