import pytest

from tools.passwords import PASSWORD


@pytest.fixture(autouse=True)
def password_of_the_sample(request, monkeypatch, private_state):
    if (
        getattr(request.node, "callspec", None)
        and request.node.callspec.params.get("name") == "v2/stores/encrypted"
    ):
        monkeypatch.setenv("SQ_PASSWORD", PASSWORD)
