import subprocess
import sys
from dataclasses import replace

import laspy
import numpy as np
import pye57
import pyproj
import pytest
from e57_files import (
    Records,
    contents,
    encoded,
    matrix,
    moved,
    points,
    pose,
    pose_matrix,
    write_e57,
)
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from registration.core.cloud import Cloud
from registration.core.errors import InputError, OutputError
from registration.core.station import Station
from registration.io.chunked import sampling
from registration.io.clouds import read_cloud, write_cloud
from registration.io.e57 import chunked, tree
from registration.io.e57 import file as e57_file
from registration.io.scans import split_by_station
from registration.jobs.apply import apply_to_file
from registration.transforms.affine import Affine

NAN = np.nan
TO_UTM = matrix([40, 2, -3], [500_000, 5_000_000, 100])
HALL = matrix([90, 0, 0], [10, 20, 30])
CAMERA = HALL @ matrix([0, 0, 0], [0, 0, 0.5])
# In the file's frame: the hall has a quarter turn and one invalid return, the yard is spherical.
WORLD = [[10, 21, 30], [8, 20, 30], [NAN] * 3, [10, 20, 33], [0, 2, 0], [0, 0, 3], [NAN] * 3]
HALL_ROWS, YARD_ROWS = slice(0, 4), slice(4, 7)


def close(a, b, tolerance=1e-8):
    assert_allclose(a, b, rtol=0, atol=tolerance)


def panorama(picture, **parts):
    height, width = picture.shape[:2]
    sizes = {"imageWidth": width, "imageHeight": height, "pixelWidth": 2 * np.pi / width}
    return {"pngImage": encoded(picture), **sizes, "pixelHeight": np.pi / height, **parts}


def make_site(path):
    groups = Records(idElementValue=[0, 1], startPointIndex=[0, 2], pointCount=[2, 2])
    hall = {
        "guid": "hall",
        "name": "Hall é",
        "temperature": 21.5,
        "acme:operator": {"acme:badge": 7},
        "pose": pose(HALL),
        "pointGroupingSchemes": {
            "groupingByLine": {"idElementName": "columnIndex", "groups": groups}
        },
        "points": points(
            [[1, 0, 0], [0, 2, 0], [0.6, 0.8, 0], [0, 0, 3]],
            cartesianInvalidState=[0, 0, 1, 0],
            rowIndex=[0, 1, 0, 1],
            columnIndex=[0, 0, 1, 1],
            intensity=np.float32([0.25, 0.5, 0, 0.75]),
            isIntensityInvalid=[0, 1, 0, 0],
            **{f"color{name}": [10, 20, 30, 40] for name in ("Red", "Green", "Blue")},
            isColorInvalid=[0, 0, 0, 1],
            timeStamp=[0.5, 1.5, 2.5, 3.5],
            nor_normalX=np.float32([1, 0, 0, 0]),
            nor_normalY=np.float32([0, 1, 0, 0]),
            nor_normalZ=np.float32([0, 0, 1, 1]),
            acme_wobble=[4, 3, 2, 1],
        ),
    }
    empty = {"guid": "empty", "name": "Empty", "points": points(np.empty((0, 3)))}
    yard = Records(
        sphericalRange=[2.0, 3.0, 0.0],
        sphericalAzimuth=[np.pi / 2, 0.0, 0.0],
        sphericalElevation=[0.0, np.pi / 2, 0.0],
        sphericalInvalidState=[0, 0, 2],
        returnIndex=[0, 1, 0],
        returnCount=[2, 2, 1],
    )
    picture = np.arange(32, dtype="u1").reshape(4, 8) * 8
    images = [
        {
            "guid": "a",
            "associatedData3DGuid": "yard",
            "visualReferenceRepresentation": panorama(picture),
        },
        {
            "guid": "b",
            "associatedData3DGuid": "hall",
            "pose": pose(CAMERA),
            "sphericalRepresentation": panorama(picture),
        },
    ]
    return write_e57(path, [hall, empty, {"guid": "yard", "points": yard}], images)


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path / "site.e57")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.e57"


def without(structure, *names):
    return {name: value for name, value in structure.items() if name not in names}


def test_scans_arrive_in_the_files_frame_with_their_stations(site):
    cloud = read_cloud(site)
    close(cloud.xyz, WORLD)
    assert [(s.name, s.source_id) for s in cloud.stations] == [("Hall é", 1), ("Empty", 2), ("", 3)]
    close([s.pose for s in cloud.stations], [HALL, np.eye(4), np.eye(4)])
    assert [len(s.photographs) for s in cloud.stations] == [1, 0, 0]
    expected = {
        "PointSourceId": [1, 1, 1, 1, 3, 3, 3],
        "RowIndex": [0, 1, 0, 1, 0, 0, 0],
        "ColumnIndex": [0, 0, 1, 1, 0, 0, 0],
        "Intensity": [0.25, NAN, 0, 0.75, NAN, NAN, NAN],
        "Red": [10, 20, 30, 0, 0, 0, 0],
        "IsColorInvalid": [0, 0, 0, 1, 0, 0, 0],
        "GpsTime": [0.5, 1.5, 2.5, 3.5, NAN, NAN, NAN],
        "wobble": [4, 3, 2, 1, 0, 0, 0],
        "ReturnNumber": [0, 0, 0, 0, 1, 2, 1],
    }
    for name, values in expected.items():
        assert_array_equal(cloud.attributes[name], values, name)
    close(cloud.normals[HALL_ROWS], [[0, 1, 0], [-1, 0, 0], [0, 0, 1], [0, 0, 1]], 1e-6)
    assert "Only some scans have" in cloud.notes[0]


@given(
    degrees=arrays(float, 3, elements=st.floats(-180, 180)),
    shift=arrays(float, 3, elements=st.floats(-1e7, 1e7)),
)
def test_a_rigid_move_changes_nothing_but_poses(tmp_path_factory, degrees, shift):
    folder, motion = tmp_path_factory.mktemp("rigid"), matrix(degrees, shift)
    site, out = make_site(folder / "site.e57"), folder / "out.e57"
    original = site.read_bytes()
    assert write_cloud(Affine(motion).apply(read_cloud(site)), out) == []
    before, after = contents(site), contents(out)
    for name in ("data3D", "images2D"):
        assert [without(e, "pose") for e in after[name]] == [
            without(e, "pose") for e in before[name]
        ]
    close(pose_matrix(after["data3D"][0]), motion @ HALL)
    close(pose_matrix(after["images2D"][1]), motion @ CAMERA)
    close(read_cloud(out).xyz, moved(motion, np.array(WORLD)))
    assert site.read_bytes() == original and sorted(folder.iterdir()) == [out, site]


def test_the_same_input_gives_the_same_bytes(site, tmp_path):
    for cloud in (read_cloud(site), Cloud(np.eye(3))):
        for name in ("a.e57", "b.e57"):
            write_cloud(Affine(TO_UTM).apply(cloud), tmp_path / name)
        assert (tmp_path / "a.e57").read_bytes() == (tmp_path / "b.e57").read_bytes()


@pytest.mark.parametrize("how", ["scaled", "bent", "without its stations"])
def test_any_other_move_writes_new_coordinates(site, out, how):
    cloud = Affine(TO_UTM).apply(read_cloud(site))
    if how == "scaled":
        cloud = Affine(np.diag([1.00001, 1.00001, 1.00001, 1])).apply(cloud)
    else:
        rise = np.arange(7) ** 2 / 100 if how == "bent" else np.ones(7)
        cloud = replace(cloud, xyz=cloud.xyz + np.outer(rise, [0, 0, 1]))
    [note] = write_cloud(cloud, out)
    assert "did not move as one rigid body" in note
    back, stored = read_cloud(out), contents(out)
    close(back.xyz, cloud.xyz)
    close([s.position for s in back.stations], [s.position for s in cloud.stations])
    for name, values in cloud.attributes.items():
        close(back.attributes[name], values, 1e-6)
    hall, _, yard = stored["data3D"]
    assert hall["points"]["cartesianInvalidState"] == [0, 0, 1, 0]
    assert hall["points"]["cartesianX"][2] == 0.6 and "pointGroupingSchemes" in hall
    assert "sphericalRange" not in yard["points"] and len(stored["images2D"]) == 2


def test_added_and_changed_dimensions_leave_the_measurements_alone(site, out):
    added = {"SigmaX": np.arange(7) / 8, "Intensity": np.arange(7) * 100, "2 m/s": np.arange(7) - 3}
    cloud = read_cloud(site).with_attributes(added | {"Label": np.array(list("abcdefg"))})
    notes = write_cloud(Affine(TO_UTM).apply(cloud), out)
    assert len(notes) == 2 and "'Label' was left out" in notes[0] and "now _2_m_s" in notes[1]
    back, (hall, _, yard) = read_cloud(out), contents(out)["data3D"]
    for name, values in added.items():
        assert_array_equal(back.attributes[name.replace("2 m/s", "_2_m_s")], values)
    assert yard["points"]["sphericalRange"] == [2, 3, 0] and "colorRed" not in yard["points"]
    assert hall["intensityLimits"] == {"intensityMinimum": 0, "intensityMaximum": 65535}
    assert "isIntensityInvalid" not in hall["points"]


def test_each_station_becomes_a_file_of_its_own(site, out):
    before, parts = contents(site), split_by_station(read_cloud(site))
    assert [len(part) for part in parts] == [4, 0, 3]
    assert set(parts[2].attributes) == {"ReturnNumber", "NumberOfReturns"}
    for index, rows, image in ((0, HALL_ROWS, 1), (2, YARD_ROWS, 0)):
        assert write_cloud(Affine(TO_UTM).apply(parts[index]), out) == []
        [scan], [picture] = contents(out)["data3D"], contents(out)["images2D"]
        assert without(scan, "pose") == without(before["data3D"][index], "pose")
        assert without(picture, "pose") == without(before["images2D"][image], "pose")
        back = read_cloud(out)
        close(back.xyz, moved(TO_UTM, np.array(WORLD[rows])))
        assert back.stations[0].source_id is None and "PointSourceId" not in back.attributes


def test_a_subset_keeps_its_stations_and_photographs(site, out):
    cloud = Affine(TO_UTM).apply(read_cloud(site).subset(np.array([5, 0, 1])))
    reordered, emptied = write_cloud(cloud, out)
    assert "order of their stations" in reordered and "without points" in emptied
    back = read_cloud(out)
    close(back.xyz, cloud.xyz[[1, 2, 0]])
    assert [station.name for station in back.stations] == ["Hall é", ""]
    close(pose_matrix(contents(out)["images2D"][0]), TO_UTM @ CAMERA)


def test_points_of_no_station_are_not_lost(out):
    stations = (Station(HALL, source_id=5),)
    write_cloud(Cloud(np.eye(3), {"PointSourceId": np.array([5, 8, 9])}, stations=stations), out)
    close(read_cloud(out).xyz, np.eye(3))
    assert contents(out)["data3D"][1]["points"]["pdalreg:PointSourceId"] == [8, 9]


@pytest.mark.parametrize("in_file_frame", [False, True])
def test_bounds_stay_in_the_frame_that_they_were_given_in(tmp_path, out, in_file_frame):
    def box(motion):
        xyz = moved(motion, np.eye(3)) if in_file_frame else np.eye(3)
        ends = {"Minimum": xyz.min(axis=0), "Maximum": xyz.max(axis=0)}
        return {f"{a}{end}": v[i] for end, v in ends.items() for i, a in enumerate("xyz")}

    scan = {"pose": pose(HALL), "cartesianBounds": box(HALL), "points": points(np.eye(3))}
    write_cloud(Affine(TO_UTM).apply(read_cloud(write_e57(tmp_path / "a.e57", [scan]))), out)
    bounds = contents(out)["data3D"][0]["cartesianBounds"]
    assert bounds == pytest.approx(box(TO_UTM @ HALL), rel=0, abs=1e-8)


@given(
    xyz=arrays(float, (5, 3), elements=st.floats(-1e7, 1e7)),
    name=st.sampled_from(["Intensity", "GpsTime", "RowIndex", "Red", "NormalX", "Other"]),
    values=arrays(st.sampled_from(["u1", "i1", "u2", "i4", "u4", "i8", "f4", "f8"]), 5),
)
def test_any_numbers_come_back(tmp_path_factory, xyz, name, values):
    path = tmp_path_factory.mktemp("any") / "a.e57"
    assert write_cloud(Cloud(xyz, {name: values}), path) == []
    back = read_cloud(path)
    assert_array_equal(back.xyz, xyz)
    assert_array_equal(back.attributes[name], values)


def test_a_scan_of_many_blocks(out):
    xyz = np.random.default_rng(0).normal(size=(200_001, 3))
    write_cloud(Cloud(xyz, {"Classification": np.zeros(len(xyz), "u1")}), out)
    assert_array_equal(read_cloud(out).xyz, xyz)


def test_the_crs_is_kept_even_if_it_is_not_understood(tmp_path, out):
    assert write_cloud(Cloud(np.eye(3), crs="EPSG:32631"), out) == []
    assert pyproj.CRS(contents(out)["coordinateMetadata"]).to_epsg() == 32631
    assert read_cloud(out).crs.to_epsg() == 32631
    assert "meant for metres" in write_cloud(Cloud(np.eye(3), crs="EPSG:2992"), out)[0]
    scans = [{"points": points(np.eye(3))}]
    cloud = read_cloud(write_e57(tmp_path / "a.e57", scans, coordinateMetadata="local"))
    assert cloud.crs is None and "'local', is not understood" in cloud.notes[0]
    write_cloud(cloud, out)
    assert contents(out)["coordinateMetadata"] == "local"


def test_las_gets_the_returns_and_an_intensity_that_viewers_show(site, tmp_path):
    notes = " ".join(write_cloud(read_cloud(site), tmp_path / "a.laz"))
    assert "2 were left out" in notes and "poses or the photographs" in notes
    las = laspy.read(tmp_path / "a.laz")
    close(las.xyz, np.array(WORLD)[[0, 1, 3, 4, 5]])
    assert las.intensity.tolist() == [16384, 0, 49151, 0, 0]
    assert_array_equal(las["ExtraIntensity"], [0.25, NAN, 0.75, NAN, NAN])
    assert las.red.tolist() == [10, 20, 0, 0, 0] and las.point_source_id.tolist() == [1, 1, 1, 3, 3]
    with pytest.raises(OutputError, match="every return was missed"):
        write_cloud(read_cloud(site).subset(np.array([2])), tmp_path / "b.las")


# Each pixel's grey level tells where it is: 10 for each column and 60 for each row.
PICTURE = (10 * np.arange(6) + 60 * np.arange(4)[:, None]).astype("u1")
PINHOLE = {"focalLength": 0.01, "pixelWidth": 0.005, "pixelHeight": 0.01}
PINHOLE |= {"principalPointX": 2.5, "principalPointY": 1.5}
CYLINDER = {"radius": 2.0, "pixelHeight": 1.0, "principalPointY": 2.5}
ROOT_3 = 3**0.5


def photograph(path, projection, parts):
    image = {"associatedData3DGuid": "hall", "pose": pose(CAMERA), "name": "front"}
    scan = {"guid": "hall", "pose": pose(HALL), "points": points(np.eye(3))}
    write_e57(path, [scan], [image | {f"{projection}Representation": parts}])
    return read_cloud(path)


@pytest.mark.parametrize(
    ("projection", "camera", "seen"),
    [
        # Straight ahead; to the right; up; behind; beside the picture.
        (
            "pinhole",
            PINHOLE,
            {(0, 0, -2): 80, (2, 0, -2): 100, (0, 3, -3): 20, (0, 0, 2): NAN, (9, 0, -1): NAN},
        ),
        # The middle is +x, +y is a quarter of the way across, and up is the top.
        ("spherical", {}, {(5, 0, 0): 115, (0, 5, 0): 100, (0, -5, 0): 130, (ROOT_3, 1, 2): 50}),
        (
            "cylindrical",
            CYLINDER,
            {(0, 4, 0): 130, (0, 4, 2): 70, (0, -4, -2): 220, (1, 0, 9): NAN},
        ),
    ],
)
def test_a_photograph_shows_each_point_where_its_projection_says(
    tmp_path, out, projection, camera, seen
):
    cloud = photograph(tmp_path / "a.e57", projection, panorama(PICTURE, **camera))
    write_cloud(Affine(TO_UTM).apply(cloud), out)
    from_scanner = np.array([*seen, (NAN, NAN, NAN)]) + [0, 0, 0.5]
    for each in (cloud, read_cloud(out)):
        [picture] = each.stations[0].photographs
        close(picture.brightness(from_scanner) * 255, [*seen.values(), NAN], 1e-5)


def test_a_masked_colour_jpeg(tmp_path):
    green, mask = np.zeros((4, 6, 3), "u1") + np.uint8([0, 255, 0]), 255 * (PICTURE % 60 < 30)
    parts = without(panorama(green), "pngImage")
    parts |= {"jpegImage": encoded(green, ".jpg"), "imageMask": encoded(mask.astype("u1"))}
    [picture] = photograph(tmp_path / "a.e57", "spherical", parts).stations[0].photographs
    close(picture.brightness(np.array([[0, 5, 0.5], [0, -5, 0.5]])), [0.587, NAN], 0.01)


def test_a_damaged_photograph_does_not_keep_the_points_from_being_read(tmp_path):
    cloud = photograph(tmp_path / "a.e57", "spherical", panorama(PICTURE, pngImage=b"nothing"))
    with pytest.raises(InputError, match="the image 'front' is damaged"):
        cloud.stations[0].photographs[0].brightness(np.eye(3))
    cloud = photograph(tmp_path / "b.e57", "spherical", panorama(PICTURE, pixelWidth=0.0))
    assert not cloud.stations[0].photographs and "no usable projection" in cloud.notes[0]


def test_every_real_file_survives_a_move(data, out):
    paths = [*(data / "formats").glob("*.e57"), *(data / "e57-pump").glob("*.e57")]
    assert len(paths) >= 7
    for path in paths:
        cloud = Affine(TO_UTM).apply(read_cloud(path))
        assert write_cloud(cloud, out) == []
        before, after = contents(path), contents(out)
        for name in ("data3D", "images2D"):
            assert [without(e, "pose") for e in after[name]] == [
                without(e, "pose") for e in before[name]
            ]
        with pye57.E57(str(out)) as theirs:
            scans = [
                theirs.read_scan(i, ignore_missing_fields=True) for i in range(theirs.scan_count)
            ]
        xyz = np.vstack([np.column_stack([s[f"cartesian{a}"] for a in "XYZ"]) for s in scans])
        close(xyz, cloud.xyz[np.isfinite(cloud.xyz).all(axis=1)], 1e-6)


@pytest.mark.parametrize(
    ("scans", "message"),
    [
        ([], "holds no points"),
        ([{"points": points(np.empty((0, 3)))}], "holds no points"),
        ([{"name": "no points"}], "element points is missing"),
        ([{"points": Records(intensity=[1])}], "neither Cartesian nor spherical"),
        (
            [{"pose": "level", "points": points(np.eye(3))}],
            "element pose is missing or of the wrong",
        ),
    ],
)
def test_files_without_usable_scans_are_refused(out, scans, message):
    with pytest.raises(InputError, match=message):
        read_cloud(write_e57(out, scans))


def with_checksums(content):
    """Every page of 1,020 bytes ends in its CRC-32C."""
    table = np.arange(256)
    for _ in range(8):
        table = (table >> 1) ^ (0x82F63B78 * (table & 1))
    pages = np.frombuffer(bytes(content), "u1").reshape(-1, 1024).copy()
    sums = np.full(len(pages), 0xFFFFFFFF)
    for column in pages.T[:1020]:
        sums = table[(sums ^ column) & 0xFF] ^ (sums >> 8)
    pages[:, 1020:] = (sums ^ 0xFFFFFFFF).astype(">u4").view("u1").reshape(-1, 4)
    return pages.tobytes()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:20], "truncated"),
        (lambda content: content[:-1024], "truncated"),
        (lambda content: b"x,y,z\n1,2,3\n", "not an E57 file"),
        (lambda content: content[:100] + b"damage" + content[106:], "checksum"),
        (lambda c: with_checksums(c.replace(b'recordCount="4"', b'recordCount="9"')), "damaged"),
        (lambda c: with_checksums(c.replace(b"</data3D>", b"</data4D>")), "damaged"),
    ],
)
def test_the_command_refuses_a_damaged_file_in_one_line(site, out, damage, message):
    site.write_bytes(damage(site.read_bytes()))
    Affine(TO_UTM).save(saved := site.with_name("move.json"))
    command = [sys.executable, "-m", "registration", "apply", saved, site, "-o", out]
    done = subprocess.run(command, capture_output=True, text=True)
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and message in line and not done.stdout and not out.exists()


@given(random=st.randoms(use_true_random=True))
def test_damage_behind_true_checksums_gives_a_cloud_or_one_line(tmp_path_factory, random):
    path = make_site(tmp_path_factory.mktemp("damaged") / "a.e57")
    content = bytearray(path.read_bytes())
    digits = [index for index, byte in enumerate(content) if byte in b"0123456789"]
    content[random.choice(digits)] = random.choice(b"0123456789-e")
    content[random.randrange(1024)] = random.randrange(256)
    path.write_bytes(with_checksums(content))
    try:
        cloud = read_cloud(path)
        write_cloud(Affine(TO_UTM).apply(cloud), path)
    except (InputError, OutputError) as error:
        assert str(error).startswith(f"{path}: ") and len(str(error).splitlines()) == 1
    else:
        assert len(read_cloud(path)) == len(cloud)


STRETCH = TO_UTM @ np.diag([1.01, 1, 0.98, 1])


@pytest.fixture(params=["site", "bounded"])
def source(request, tmp_path, monkeypatch):
    monkeypatch.setattr(e57_file, "_RECORDS_AT_ONCE", 3)
    path = tmp_path / "in.e57"
    if request.param == "site":
        make_site(path)
        return path
    monkeypatch.setattr(chunked, "PROBES", 5)
    xyz, place = np.random.default_rng(0).normal(size=(40, 3)), matrix([30, 0, 0], [9, 8, 7])
    scans = []
    for name, seen in (("local", xyz), ("world", xyz @ place[:3, :3].T + place[:3, 3])):
        ends = {"Minimum": seen.min(axis=0), "Maximum": seen.max(axis=0)}
        bounds = {a + end: float(v[i]) for end, v in ends.items() for i, a in enumerate("xyz")}
        own = {"guid": name, "name": name, "pose": pose(place), "cartesianBounds": bounds}
        scans.append(own | {"points": points(xyz, rowIndex=np.arange(40))})
    write_e57(path, scans)
    return path


def leaves(element, place=""):
    if isinstance(element, tree.Records):
        element = element.fields
    if isinstance(element, tree.Vector):
        element = dict(enumerate(element.items))
    if isinstance(element, dict):
        return {k: v for n, e in element.items() for k, v in leaves(e, f"{place}/{n}").items()}
    if isinstance(element, tree.Field | tree.Number):
        element = np.asarray(element.stored)
    return {place: element}


@pytest.mark.parametrize("move", [TO_UTM, STRETCH])
def test_chunks_give_the_file_that_is_written_from_memory(source, tmp_path, move):
    expected_notes = write_cloud(Affine(move).apply(read_cloud(source)), tmp_path / "whole.e57")
    notes = chunked.write_moved_scans(source, Affine(move), tmp_path / "chunks.e57")
    assert notes == expected_notes
    found, expected = (
        leaves(e57_file.read_file(tmp_path / n).root) for n in ("chunks.e57", "whole.e57")
    )
    del found["/guid"], expected["/guid"]
    for place, value in expected.items():
        if isinstance(value, np.ndarray):
            assert_allclose(found.pop(place), value, rtol=0, atol=1e-6, err_msg=place)
        else:
            assert found.pop(place) == value
    assert all(place.endswith("InvalidState") and not v.any() for place, v in found.items())


def test_each_scan_may_have_its_own_transform_or_file(source, tmp_path):
    scans = split_by_station(read_cloud(source))
    moves = {0: Affine(TO_UTM), (last := len(scans) - 1): Affine(STRETCH)}
    for chosen in (moves, {last: moves[last]}):
        chunked.write_moved_scans(source, chosen, tmp_path / "out.e57")
        for found, n in zip(
            split_by_station(read_cloud(tmp_path / "out.e57")), chosen, strict=True
        ):
            assert_allclose(found.xyz, moves[n].apply(scans[n]).xyz, rtol=0, atol=1e-7)
            assert len(found.stations[0].photographs) == len(scans[n].stations[0].photographs)


@pytest.mark.parametrize("count", [2, 100])
def test_a_sample_is_some_rows_of_each_scan(source, count):
    scans = split_by_station(read_cloud(source))
    assert chunked.scan_sizes(source) == [len(scan) for scan in scans]
    for sample, scan in zip(chunked.sample_scans(source, count), scans, strict=True):
        assert len(sample) == min(count, len(scan))
        assert sample.stations[0].name == scan.stations[0].name
        assert_array_equal(sample.stations[0].pose, scan.stations[0].pose)
        rows = [np.isclose(scan.xyz, p, equal_nan=True).all(axis=1).argmax() for p in sample.xyz]
        assert (np.diff(rows) > 0).all()
        assert sample.attributes.keys() == scan.attributes.keys()
        for name, values in sample.attributes.items():
            assert_array_equal(values, scan.attributes[name][rows])


def test_large_tiles_are_not_read_whole(source, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "EXCERPT_POINTS", 1)
    expected = Affine(TO_UTM).apply(read_cloud(source))
    with monkeypatch.context() as patch:
        patch.delattr("registration.io.e57.cloud.read")
        apply_to_file(TO_UTM, tmp_path, tmp_path / "out")
    assert_allclose(read_cloud(tmp_path / "out/in.e57").xyz, expected.xyz, rtol=0, atol=1e-7)


def test_damage_names_the_input_and_leaves_no_output(tmp_path):
    write_e57(path := tmp_path / "in.e57", [{"guid": "a", "points": points(np.ones((900, 3)))}])
    content = bytearray(path.read_bytes())
    content[5000] ^= 255
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"in.e57: damaged"):
        chunked.write_moved_scans(path, Affine(TO_UTM), tmp_path / "out.e57")
    assert list(tmp_path.iterdir()) == [path]
