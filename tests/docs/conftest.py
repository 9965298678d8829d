import pytest

from tests.docs.shell import Shell


@pytest.fixture
def shell(tmp_path):
    (tmp_path / "home").mkdir()
    shell = Shell((tmp_path / "home").resolve())
    yield shell
    shell.tear_down()
