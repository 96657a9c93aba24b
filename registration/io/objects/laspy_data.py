"""laspy's points. They pass as the bytes of a LAS file, so they are read and written as one is."""

from copy import deepcopy
from io import BytesIO
from typing import Any

from registration.core.cloud import Cloud
from registration.io.files import reading
from registration.io.las import cloud as las_cloud
from registration.io.las.file import las_in
from registration.io.las.reader import cloud_of


def survey_of(value: Any, name: str) -> Cloud:
    import laspy

    header, stream = deepcopy(value.header), BytesIO()
    # laspy refuses to write COPC's index, which says nothing of the points themselves.
    header.vlrs = [one for one in header.vlrs if one.user_id != "copc"]
    with laspy.LasWriter(stream, header, do_compress=False, closefd=False) as writer:
        writer.write_points(value.points)
        if others := [one for one in value.evlrs or () if one.user_id != "copc"]:
            writer.write_evlrs(laspy.vlrs.vlrlist.VLRList(others))
    with reading(name):
        return cloud_of(las_in(stream), name)


def like(value: Any, moved: Cloud) -> Any:
    import laspy

    with reading(moved.name):
        las_cloud.write(moved, stream := BytesIO(), ".las")
    stream.seek(0)
    return laspy.read(stream)
