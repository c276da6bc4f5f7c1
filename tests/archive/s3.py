"""A real S3 server on loopback: SeaweedFS, with a made-up login."""

import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow.fs

from tests.support.exchange import free_port
from tests.support.service import wait_until
from tests.support.tools import require_tool

# With a login and a region given, and the metadata service off, AWS's library asks nobody else for anything.
ENVIRONMENT = {"AWS_ACCESS_KEY_ID": "tester", "AWS_SECRET_ACCESS_KEY": "made-up", "AWS_EC2_METADATA_DISABLED": "true"}


@contextmanager
def s3_server(folder: Path) -> Iterator[str]:
    """Yields the URL of a prefix in an empty bucket. `ENVIRONMENT` must be set."""
    login = {"accessKey": ENVIRONMENT["AWS_ACCESS_KEY_ID"], "secretKey": ENVIRONMENT["AWS_SECRET_ACCESS_KEY"]}
    folder.mkdir()
    (folder / "s3.json").write_text(
        json.dumps({"identities": [{"name": "t", "credentials": [login], "actions": ["Admin"]}]})
    )
    ports = {
        f"-{part}.port{kind}": free_port() for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
    }
    flags = [f"{flag}={port}" for flag, port in ports.items()] + ["-s3.port.iceberg=0", "-master.telemetry=false"]
    flags += ["-ip=127.0.0.1", "-s3", "-s3.config=s3.json", "-dir=.", "-master.volumeSizeLimitMB=64", "-volume.max=30"]
    query = f"?endpoint_override=127.0.0.1:{ports['-s3.port']}&scheme=http&region=us-east-1"

    def has_bucket() -> bool:
        with suppress(OSError):
            files, _ = pyarrow.fs.FileSystem.from_uri(f"s3://market{query}&allow_bucket_creation=true")
            files.create_dir("market")
            with files.open_output_stream("market/ready") as file:
                file.write(b"yes")
            return True
        return False

    with (folder / "log").open("w") as log:
        server = subprocess.Popen([require_tool("weed"), "server", *flags], cwd=folder, stdout=log, stderr=log)
    try:
        wait_until(has_bucket, "the S3 server", 90)
        yield f"s3://market/miax{query}"
    finally:
        server.kill()
        server.wait()
