"""A raster's URL as GDAL opens it, through /vsicurl or /vsis3."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from registration.core.errors import InputError
from registration.io.remote import ranges, s3
from registration.io.remote.urls import Url
from registration.runtime.progress import announce

_Outcome = TypeVar("_Outcome")


def vsi_path(url: Url) -> str:
    return f"/vsis3/{url[5:]}" if url.is_s3 else f"/vsicurl/{url.address}"


def look_for_sidecars(url: Url) -> None:
    """GDAL would ask for dozens of names, which is worth it only if one is likely to be there."""
    if url.has_sidecars is None:
        # With a query, it would get the raster itself for each of them.
        url.has_sidecars = "?" not in url.address and (
            not url.lower().endswith((".tif", ".tiff", ".vrt"))
            or _exists(f"{url.address}.aux.xml")
            or _exists(f"{url.address.rpartition('.')[0]}.tfw")
        )


def _exists(address: str) -> bool:
    try:
        return ranges.fetch(Url(address), 0, 1).size > 0
    except InputError:
        return False


def patience() -> dict[str, Any]:
    """Arguments of `rasterio.Env` for any raster, as a VRT on disk may name files on a server."""
    return {
        "GDAL_HTTP_MAX_RETRY": len(ranges.PAUSES),
        "GDAL_HTTP_RETRY_DELAY": str(ranges.PAUSES[0]),
        "GDAL_HTTP_CONNECTTIMEOUT": max(round(ranges.TIMEOUT), 1),
        "GDAL_HTTP_LOW_SPEED_TIME": max(round(ranges.TIMEOUT), 1),
        "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
    }


def settings_for(url: Url) -> dict[str, Any]:
    """Further arguments of `rasterio.Env`."""
    settings = {"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE" if url.has_sidecars else "EMPTY_DIR"}
    return settings | (s3.gdal_settings(url) if url.is_s3 else {})


def retried(url: Url, action: Callable[[], _Outcome]) -> _Outcome | None:
    """What a call of rasterio gives, or None if it keeps failing though the server answers.

    GDAL retries only some requests, and does not say why one failed, so the server is asked.
    """
    from rasterio._err import CPLE_BaseError
    from rasterio.errors import RasterioError

    for pause in (*ranges.PAUSES, None):
        try:
            return action()
        except (RasterioError, CPLE_BaseError):
            pass  # It quotes the whole URL, so it must not become another error's context.
        ranges.fetch(url, max(ranges.head_of(url).size - 1, 0), 1)
        if pause is not None:
            announce(f"{url}: the transfer failed; trying again")
            time.sleep(pause)
        _forget(url)
    return None


def _forget(url: Url) -> None:
    """GDAL keeps a block that was cut short, until it closes the file with caching off."""
    import rasterio

    uncached = rasterio.Env(CPL_VSIL_CURL_NON_CACHED="/vsicurl/:/vsis3/")
    with uncached, suppress(rasterio.errors.RasterioError):
        rasterio.open(vsi_path(url)).close()
