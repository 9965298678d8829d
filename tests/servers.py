"""Fixtures for the servers on loopback. A test that asks for one finds no other server, and no other keys."""

import os
from contextlib import closing

import pytest

from tools.servers import s3
from tools.servers.proxy import Proxy
from tools.servers.ssh import SshServer
from tools.servers.web import WebServer


def _isolate(patch, port):
    for name in s3.foreign_variables():
        patch.delenv(name)
    for name, value in s3.environment(port).items():
        patch.setenv(name, value)


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        _isolate(patch, 9)  # its own client is told the port
        server = s3.S3Server(tmp_path_factory.mktemp("s3"))
    with closing(server):
        yield server


@pytest.fixture(scope="session")
def web_server(tmp_path_factory):
    with closing(WebServer(tmp_path_factory.mktemp("web"))) as server:
        yield server


@pytest.fixture
def isolated(monkeypatch, tmp_path_factory):
    _isolate(monkeypatch, 9)
    monkeypatch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
    monkeypatch.setattr("fsspec.config.conf", {})


@pytest.fixture
def proxy(s3_server, isolated, monkeypatch):
    """`s3://` leads through it."""
    with closing(Proxy(s3_server.port)) as started:
        _isolate(monkeypatch, started.port)
        yield started


@pytest.fixture
def s3_url(proxy):
    return f"s3://{s3.BUCKET}/{os.urandom(6).hex()}/store"


@pytest.fixture
def ssh_server(tmp_path_factory, isolated, monkeypatch):
    with closing(SshServer(tmp_path_factory.mktemp("ssh"))) as server:
        monkeypatch.setenv("HOME", str(server.home))
        yield server
