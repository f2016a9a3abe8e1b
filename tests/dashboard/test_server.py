"""The server's routes and rules, on loopback."""

import http.client
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from urllib.parse import urlsplit

import psutil
import pytest

from rxdsp.config.publishing import Dashboard, Publish
from rxdsp.dashboard import app, local_user, serve
from rxdsp.dashboard.access import TOKEN_VARIABLE
from rxdsp.dashboard.server import open_dashboard
from rxdsp.errors import RxdspError
from rxdsp.folder_lock import LOCK, try_lock
from rxdsp.transport.publisher import Publisher
from tests.dashboard.support import made_up_profile
from tests.runtime.rig import until

TOKEN = "correct-horse-battery"


def ask(url, route, method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request(method, route, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def wait_for_state(url, state):
    cursor = ""
    for _ in range(60):
        update = json.loads(ask(url, f"/api/updates?cursor={cursor}")[1])
        if update["status"]["state"] == state:
            return
        cursor = update["cursor"]
    raise AssertionError(f"never {state}")


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)


@pytest.fixture
def folder(tmp_path):
    made_up_profile(5, 1.0).save(tmp_path, png=False)
    return tmp_path


def test_a_folder_is_shown_with_its_history_and_rejections(folder):
    (folder / "history").mkdir()
    (folder / "history" / "000000002.json").write_text(json.dumps(made_up_profile(2).to_dict()))
    (folder / "history" / "000000003.json").write_text("{")
    (folder / "captures.jsonl").write_text('{"source": "a.bin", "accepted": false, "reason": "noise"}\n{"sour')
    with open_dashboard(Dashboard(), str(folder)) as url:
        assert json.loads(ask(url, "/api/profile")[1]) == json.loads((folder / "profile.json").read_text())
        assert ask(url, "/api/profile.csv")[1] == (folder / "profile.csv").read_bytes()
        update = json.loads(ask(url, "/api/updates")[1])
        assert [ask(url, route)[0] for route in ("/../server.py", "/profile.json", "/api/set-baseline")] == [404] * 3
    assert update["status"]["state"] == "stored" and not update["status"]["commands"]
    assert update["parts"]["waterfall"]["captures"] == [2, 5]
    assert update["parts"]["rejections"]["rows"] == [["a.bin", "noise"]]


def test_commands_need_our_origin_and_host_and_report_the_answer():
    with Publisher(Publish()) as publisher, open_dashboard(Dashboard(), publisher.address) as url:
        assert ask(url, "/api/profile")[0] == 503
        publisher.profile(made_up_profile())
        wait_for_state(url, "live")
        foreign = f"site.invalid:{urlsplit(url).port}"
        for headers in ({}, {"Origin": "null"}, {"Origin": "http://127.0.0.1:1"}):
            assert ask(url, "/api/set-baseline", "POST", **headers)[0] == 403
        assert ask(url, "/api/set-baseline", "POST", Host=foreign, Origin=f"http://{foreign}")[0] == 403
        assert ask(url, "/api/profile", Host=foreign)[0] == 403
        with ThreadPoolExecutor() as pool:
            pending = pool.submit(ask, url, "/api/restart-average", "POST", Origin=url.rstrip("/"))
            while not (commands := publisher.commands()):
                assert not pending.done()
                ask(url, "/icon.svg")
            publisher.reply(commands[0], "Not now.")
        assert [command.name for command in commands] == ["restart-average"]
        assert json.loads(pending.result()[1]) == {"error": "Not now."}


def links(url):
    return json.loads(ask(url, "/api/links")[1])


def test_a_folder_is_clear_only_while_a_run_holds_it(folder):
    def report(state):
        status = {"state": state, "time_unix_s": time.time() + 600, "books": {"used": 5}, "stages": []}
        (folder / "status.json").write_text(json.dumps(status))

    with open_dashboard(Dashboard(), str(folder)) as url:
        assert links(url)[0]["severity"] == "warning"
        with (folder / LOCK).open("wb") as lock:
            until(lambda: try_lock(lock))
            report("running")
            until(lambda: links(url)[0]["severity"] is None)
        until(lambda: links(url)[0]["severity"] == "major" and "killed" in links(url)[0]["detail"])
        report("finished")
        until(lambda: links(url)[0]["severity"] == "warning" and "finished" in links(url)[0]["detail"])


def test_a_damaged_history_does_not_read_as_no_incidents(folder):
    (folder / "history.sqlite").write_bytes(b"x" * 5000)
    with open_dashboard(Dashboard(), str(folder)) as url:
        assert "damaged" in json.loads(ask(url, "/api/updates")[1])["parts"]["incidents"]["error"]
        assert links(url)[0]["severity"] == "major"


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid(), reason="only root can be another user")
def test_without_a_token_another_user_of_the_host_may_look_and_not_command(folder):
    with open_dashboard(Dashboard(), str(folder)) as url:

        def status_for(user, method, route):
            os.seteuid(user)  # A socket belongs to whoever made it.
            try:
                connection = socket.socket()
            finally:
                os.seteuid(0)
            with connection:
                connection.connect(("127.0.0.1", urlsplit(url).port))
                head = f"Host: {urlsplit(url).netloc}\r\nOrigin: {url.rstrip('/')}"
                connection.sendall(f"{method} {route} HTTP/1.1\r\n{head}\r\n\r\n".encode())
                return int(connection.recv(100).split()[1])

        assert [status_for(user, "POST", "/api/set-baseline") for user in (0, 65534)] == [200, 403]
        assert status_for(65534, "GET", "/api/profile") == 200


@pytest.mark.parametrize("system", sorted({sys.platform, "darwin"}))
def test_only_a_connection_that_this_user_holds_open_is_its_own(monkeypatch, system):
    monkeypatch.setattr(local_user, "sys", SimpleNamespace(platform=system, byteorder=sys.byteorder))
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(server.getsockname()) as client:
            ends = client.getsockname(), server.getsockname()
            assert local_user.is_own_user(*ends)
        assert not local_user.is_own_user(*ends)


def test_a_large_body_is_refused_before_it_has_all_come(folder, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with open_dashboard(Dashboard(), str(folder)) as url:
        connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
        connection.request("POST", "/api/incidents/1/acknowledge", bytes(100_000), {"Content-Length": "150000000"})
        assert connection.getresponse().status == 413
        connection.close()


@pytest.mark.slow
def test_ctrl_c_while_requests_are_unfinished_prints_no_traceback():
    with Publisher(Publish()) as publisher:
        publisher.health("running", {}, [])
        command = [sys.executable, "-m", "rxdsp", "dashboard", publisher.address, "--port", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as dashboard:
            url = dashboard.stdout.readline().split()[2]
            until(publisher.commands)
            slow = [http.client.HTTPConnection(urlsplit(url).netloc, timeout=60) for _ in range(2)]
            slow[0].request("GET", "/api/history")
            slow[1].request("POST", "/api/incidents/1/acknowledge", b"{", {"Content-Length": "9"})
            until(publisher.commands)
            dashboard.send_signal(signal.SIGINT)
            assert (dashboard.communicate(timeout=60)[1], dashboard.returncode) == ("", 0)


def test_a_token_guards_every_route(folder, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with open_dashboard(Dashboard(), str(folder)) as url:
        for route in ("/", "/app.js", "/api/profile", "/api/updates", "/?token=", "/?token=wrong%C3%A9"):
            assert ask(url, route)[0] == 401
        assert ask(url, "/api/set-baseline", "POST", Origin=url.partition("/?")[0])[0] == 401
        assert ask(url, "/?" + urlsplit(url).query)[0] == 200
        assert ask(url, "/api/profile", Authorization=f"Bearer {TOKEN}")[0] == 200


def test_each_described_route_answers_needs_the_token_and_takes_no_command_from_another_site(folder, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    holder = {"Authorization": f"Bearer {TOKEN}"}
    (folder / "history").mkdir()
    shutil.copy(folder / "profile.json", folder / "history" / "000000005.json")
    with open_dashboard(Dashboard(), str(folder)) as url:
        paths = json.loads(ask(url, "/openapi.json", **holder)[1])["paths"]
        assert {"/api/profile", "/api/profile.csv", "/api/restart-average", "/api/set-baseline"} < set(paths)
        for path, method in ((path, method.upper()) for path, methods in paths.items() for method in methods):
            route, own = re.sub(r"{\w+}", "1", path), {"Origin": url.partition("/?")[0]}
            assert [ask(url, route, method, **own, **headers)[0] for headers in ({}, holder)] == [401, 200], route
            assert method == "GET" or ask(url, route, method, Origin="http://site.invalid", **holder)[0] == 403
        assert ask(url, "/openapi.json")[0] == 401
        wrong = "/api/history/x", "/api/history/99", "/api/trends/0", "/links/2/api/profile"
        assert [ask(url, route, **holder)[0] for route in wrong] == [422, 404, 422, 404]


@pytest.mark.parametrize("host", ["0.0.0.0", "", "::"])
def test_an_address_beyond_loopback_is_refused_without_a_token(folder, host):
    with pytest.raises(RxdspError, match=TOKEN_VARIABLE), open_dashboard(Dashboard(host=host), str(folder)):
        pass


def test_mistakes_name_their_remedy(folder, monkeypatch):
    with pytest.raises(RxdspError, match="neither a run's folder"), open_dashboard(Dashboard(), str(folder / "x")):
        pass
    with open_dashboard(Dashboard(), str(folder)) as url:
        taken = Dashboard(port=urlsplit(url).port)
        with pytest.raises(RxdspError, match="Choose another port"), serve(taken, str(folder)):
            pass
    monkeypatch.setattr(app, "find_spec", lambda name: None)
    with pytest.raises(RxdspError, match="pip install"), open_dashboard(Dashboard(), str(folder)):
        pass


@pytest.mark.slow
def test_the_dashboard_of_a_run_ends_when_the_run_is_killed(folder):
    script = (
        "import sys; from rxdsp.config.publishing import Dashboard; from rxdsp.dashboard import serve\n"
        "with serve(Dashboard(port=0), sys.argv[1]) as url: print(url, flush=True); input()"
    )
    command = [sys.executable, "-c", script, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as parent:
        url = parent.stdout.readline().decode().strip()
        assert ask(url, "/api/profile")[0] == 200 and psutil.Process(parent.pid).children()
        parent.kill()
        assert parent.communicate(timeout=60)[1] == b""  # the child shares this pipe, so its end is awaited too
    with pytest.raises(ConnectionError):
        ask(url, "/")
