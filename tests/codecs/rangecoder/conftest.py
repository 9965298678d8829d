import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def c_decoder(tmp_path_factory):
    program = tmp_path_factory.mktemp("decoder") / "decoder"
    subprocess.run(["cc", "-O1", Path(__file__).with_name("decoder.c"), "-o", program], check=True)
    return str(program)
