import json
import socket
import subprocess
import sys

import httpx
import pytest
from fastapi import UploadFile

from feira.dashboard.app import create_app
from feira.web import gate
from feira.web.access import operator_token
from feira.web.server import serve
from protocol.errors import InputError

SECRET = b"s" * 32
TOKEN = operator_token(SECRET)


@pytest.fixture(scope="module")
def address():
    app = create_app(SECRET)

    @app.post("/upload")
    def upload(file: UploadFile):
        if not file.size:
            raise InputError("the file is empty", file=file.filename)
        return {"size": file.size}

    with serve(app) as address:
        yield address


@pytest.fixture
def stranger(address):
    with httpx.Client(base_url=address, trust_env=False, timeout=60) as client:
        yield client


@pytest.fixture
def operator(stranger):
    assert stranger.get("/", params={"token": TOKEN}).status_code == 200
    return stranger


def test_only_the_health_check_is_open(stranger):
    assert stranger.get("/healthz").json() == {"status": "ok"}
    for path in (
        "/",
        "/static/plotly.min.js",
        "/api/v1/openapi.json",
        "/allocation",
        "/healthz/",
        "/nowhere",
    ):
        assert stranger.get(path).status_code == 401
    assert stranger.post("/upload").status_code == 401


@pytest.mark.parametrize("token", ["", TOKEN[:-1], "é", ".", "a.b", "_w.x", operator_token(b"t" * 32)])
def test_a_wrong_token_is_refused(stranger, token):
    assert stranger.get("/", params={"token": token}).status_code == 401


def test_a_program_shows_its_token_in_a_header(stranger):
    assert stranger.get("/", headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 200


def test_after_the_first_link_plain_links_work_in_the_chosen_language(operator):
    assert '<html lang="en">' in operator.get("/").text
    assert '<html lang="pt-BR">' in operator.get("/", headers={"Accept-Language": "pt-BR,en"}).text
    operator.get("/?language=pt-BR")
    assert "Estúdio" in operator.get("/", headers={"Accept-Language": "en"}).text
    assert operator.get("/static/plotly.min.js").text.startswith("/**\n* plotly.js")


def test_another_site_cannot_post_with_the_operators_cookie(operator, address):
    files = {"file": ("a.csv", b"abc")}
    assert operator.post("/upload", files=files, headers={"Origin": address}).json() == {"size": 3}
    for headers in ({"Origin": "http://127.0.0.1:1"}, {"Sec-Fetch-Site": "same-site"}):
        assert operator.post("/upload", files=files, headers=headers).status_code == 403


def test_large_uploads_are_refused_with_or_without_a_stated_length(operator, monkeypatch):
    monkeypatch.setattr(gate, "MAX_UPLOAD_BYTES", 1000)
    request = operator.build_request("POST", "/upload", files={"file": ("a.csv", b"x" * 2000)})
    body, headers = request.read(), {"Content-Type": request.headers["Content-Type"]}
    assert operator.post("/upload", content=body, headers=headers).status_code == 413
    assert operator.post("/upload", content=iter([body]), headers=headers).status_code == 413


def test_bad_input_is_a_message_and_stays_text(operator):
    files = {"file": ("<b>.csv", b"")}
    answer = operator.post("/upload", files=files)
    assert (answer.status_code, answer.json()) == (400, {"error": "<b>.csv: the file is empty"})
    assert (
        "&lt;b&gt;.csv: the file"
        in operator.post("/upload", files=files, headers={"Accept": "text/html"}).text
    )
    assert operator.post("/upload").json() == {"error": "file: Field required"}


def test_a_short_secret_is_refused():
    with pytest.raises(ValueError, match="16 random bytes"):
        operator_token(b"")


def test_a_port_in_use_is_explained():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="another address"):
        serve(create_app(SECRET), port=taken.getsockname()[1]).__enter__()


def test_the_studio_prints_a_link_that_works():
    command = [sys.executable, "-m", "feira", "studio", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as studio:
        try:
            url = json.loads(studio.stdout.readline())["url"]
            assert url.startswith("http://127.0.0.1:")
            assert 'href="/allocation"' in httpx.get(url, trust_env=False, timeout=60).text
        finally:
            studio.terminate()
        assert studio.communicate(timeout=60) == ("", "")
