"""S3 objects as HTTP addresses, with the credentials and the endpoint that boto3 finds."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

from registration.core.errors import InputError
from registration.io.remote.urls import Url
from registration.runtime.extras import import_optional

#: Where S3 said that a bucket is, when it was asked in another region.
REGIONS: dict[str, str] = {}


def bucket_of(url: Url) -> str:
    return url[5:].partition("/")[0]


def http_address(url: Url) -> str:
    """The object's address, freshly signed if there are credentials."""
    with _connected(url) as (client, _):
        names = {"Bucket": bucket_of(url), "Key": url[5:].partition("/")[2]}
        return str(client.generate_presigned_url("get_object", names))


def gdal_settings(url: Url) -> dict[str, Any]:
    """Arguments of `rasterio.Env` that give GDAL the same server and credentials."""
    from rasterio.session import AWSSession

    with _connected(url) as (client, session):
        server = urlsplit(client.meta.endpoint_url)
        settings = {"AWS_S3_ENDPOINT": server.netloc, "AWS_HTTPS": server.scheme == "https"}
        settings["AWS_VIRTUAL_HOSTING"] = server.netloc.endswith(".amazonaws.com")
        settings["AWS_REGION"] = client.meta.region_name
        if session is None:
            return settings | {"AWS_NO_SIGN_REQUEST": True}
        return settings | {"session": AWSSession(session)}


@contextmanager
def _connected(url: Url) -> Iterator[tuple[Any, Any]]:
    import_optional("boto3", InputError)
    from botocore.exceptions import BotoCoreError, ClientError

    variables = tuple(sorted(one for one in os.environ.items() if one[0].startswith("AWS_")))
    try:
        yield _client(variables, REGIONS.get(bucket_of(url)))
    except (BotoCoreError, ClientError, ValueError) as error:
        raise InputError(f"{url}: {' '.join(str(error).split())}") from None


@lru_cache(8)
def _client(variables: tuple[tuple[str, str], ...], region: str | None) -> tuple[Any, Any]:
    """A client, and its session unless access is unsigned. GDAL's variables count too."""
    import boto3
    from botocore import UNSIGNED
    from botocore.config import Config

    def is_on(name: str, default: str) -> bool:
        return given.get(name, default).upper() not in ("NO", "FALSE", "OFF", "0")

    given = dict(variables)
    session = boto3.Session(region_name=region or given.get("AWS_REGION"))
    is_signed = not is_on("AWS_NO_SIGN_REQUEST", "NO") and session.get_credentials() is not None
    endpoint = given.get("AWS_S3_ENDPOINT")
    if endpoint and "://" not in endpoint:
        endpoint = f"{'https' if is_on('AWS_HTTPS', 'YES') else 'http'}://{endpoint}"
    config = Config(signature_version="s3v4" if is_signed else UNSIGNED)
    return session.client(
        "s3", endpoint_url=endpoint, config=config
    ), session if is_signed else None
