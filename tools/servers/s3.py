"""MinIO, or moto where that cannot be had. tools/setup.sh installs one of them."""

import os
import sys
import time
from itertools import count
from pathlib import Path
from typing import Any

from .process import HOST, free_port, started, stop

KEY, SECRET = "dummy-key-id", "dummy-secret-key"
BUCKET = "bucket"
_INSTALLED = Path(sys.prefix, "s3-server", "bin")


def environment(port: int) -> dict[str, str]:
    """With these, and no other AWS_ variable, a client looks nowhere else for a server or for keys."""
    return {
        "AWS_ENDPOINT_URL": f"http://{HOST}:{port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": HOST,
        "no_proxy": HOST,
    }


def foreign_variables() -> list[str]:
    """Those of this process that could lead a client elsewhere."""
    return [
        name
        for name in os.environ
        if name.startswith(("AWS_", "FSSPEC_", "BOTO_")) or name == "SSH_AUTH_SOCK"
    ]


class S3Server:
    """It has one empty bucket."""

    def __init__(self, folder: Path) -> None:
        self.port = port = free_port()
        self.checks_keys = (_INSTALLED / "minio").exists()
        if self.checks_keys:
            quiet = dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off")
            variables = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "MINIO_CI_CD": "on", **quiet}
            command = [_INSTALLED / "minio", "server", "--quiet", f"--address={HOST}:{port}", folder / "data"]
        elif (_INSTALLED / "moto_server").exists():
            command = [_INSTALLED / "moto_server", f"--host={HOST}", f"--port={port}"]
            variables = environment(port)
        else:
            raise FileNotFoundError("no S3 server is installed; ./test does that")
        self._server = started(command, port, folder, variables)  # type: ignore[arg-type]
        try:
            self._make_bucket()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        stop(self._server)

    def _make_bucket(self) -> None:
        """It listens a moment before it serves."""
        import s3fs

        self.files: Any = s3fs.S3FileSystem(
            endpoint_url=f"http://{HOST}:{self.port}",
            key=KEY,
            secret=SECRET,
            client_kwargs={"region_name": "us-east-1"},
            config_kwargs={"proxies": {}, "retries": {"total_max_attempts": 1}},
            use_listings_cache=False,
            skip_instance_cache=True,
        )
        for tries in count():
            try:
                self.files.call_s3("create_bucket", Bucket=BUCKET)
                return
            except OSError:
                if tries > 300:
                    raise
                time.sleep(0.1)
