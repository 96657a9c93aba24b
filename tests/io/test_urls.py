"""Surveys on a server, which each test starts on the loopback address."""

import json
import logging
import os
import pickle
import socket
from pathlib import Path

import laspy
import numpy as np
import pytest
import rasterio.shutil
from numpy.testing import assert_allclose, assert_array_equal
from remote import CORNER, SHIFT, ground, serving
from scenes import dem

import registration as reg
from pdal_filters.pairing import PairOptions, _read_fixed
from registration.cli.main import main
from registration.geometry import octree
from registration.io.chunked import octree as large_octree
from registration.io.chunked import sampling
from registration.io.chunked.clouds import CloudSource
from registration.io.remote import ranges
from registration.io.remote.urls import Url, without_secrets
from registration.io.surveys import open_survey
from registration.preparation.excerpts import excerpt_around
from registration.runtime.progress import listening

TOKEN = "s3cr3t"
QUERY = f"?sig={TOKEN}%2F&name=a.b"
UP = "1 0 0 0 0 1 0 0 0 0 1 5 0 0 0 1"
KINDS = pytest.mark.parametrize("name", ["small.laz", "dem.tif"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    part = ground(1, 4000, (258, 258), (318, 318))
    reg.write(reg.Cloud(part.xyz - SHIFT, crs=part.crs), folder / "part.laz")
    reg.write(ground(2, 20_000, (240, 240), (340, 340)), folder / "small.laz")
    reg.write(dem(cell=0.25, noise=0.01), folder / "plain.tif")
    rasterio.shutil.copy(folder / "plain.tif", folder / "dem.tif", driver="COG", blocksize=128)
    rasterio.shutil.copy(folder / "dem.tif", folder / "dem.vrt", driver="VRT")
    return folder


@pytest.fixture
def server(folder, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ranges, "PAUSES", (0.001,) * 3)
    monkeypatch.setattr(ranges, "TIMEOUT", 10)
    with serving(folder) as server:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        settings = {
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
            "AWS_ENDPOINT_URL": server.url,
            "AWS_S3_ENDPOINT": server.url,
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_EC2_METADATA_DISABLED": "true",
            "CPL_AWS_AUTODETECT_EC2": "NO",
            "AWS_CONFIG_FILE": str(tmp_path / "none"),
            "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        yield server


@pytest.fixture
def signed(server, caplog, capfd):
    """Makes URLs that work only with their secret, which must then show up nowhere."""
    server.fault = lambda request: None if TOKEN in request.path else 403
    said = []
    with caplog.at_level(logging.DEBUG), listening(said.append):
        yield lambda name: f"{server.url.replace('//', f'//me:{TOKEN}@')}/{name}{QUERY}"
    said += [record.getMessage() for record in caplog.get_records("call")]
    said += [*capfd.readouterr(), *map(str, Path().rglob("*"))]
    said += [file.read_text("latin-1") for file in Path().rglob("*") if file.is_file()]
    assert not [text[:300] for text in said if TOKEN in text]


def refusal(url):
    with pytest.raises(reg.InputError) as caught:
        reg.read(url)
    error = caught.value
    while error is not None:
        assert TOKEN not in str(error)
        error = error.__cause__ or error.__context__
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_a_url_is_named_without_its_secret():
    url = pickle.loads(pickle.dumps(Url(address := f"https://me:{TOKEN}@127.0.0.1/a.laz{QUERY}")))
    assert (f"{url}", Path(url).suffix, url.address) == ("https://127.0.0.1/a.laz", ".laz", address)
    assert without_secrets(f"{address}: is '{address}'") == f"{url}: is '{url}'"
    assert url.joined("./b/c.laz").address == address.replace("a.laz", "b/c.laz")
    assert TOKEN not in url.joined("//127.0.0.1:1/c.laz").address


def test_aligning_to_a_hundredth_of_a_copc_fetches_under_a_twentieth(server, signed, monkeypatch):
    # The tree is nearly as deep as that of 50 million points, and its nodes far smaller.
    monkeypatch.setattr(octree, "NODE_CELLS", 12)
    monkeypatch.setattr(octree, "LEAF_POINTS", 400)
    monkeypatch.setattr(ranges, "BLOCK", 1024)
    reg.write(ground(0, 300_000, (0, 0), (600, 600)), server.folder / "big.copc.laz")
    url, reports = signed("big.copc.laz"), ["r.json", "r.html"]
    moving = server.folder / "part.laz"
    result = reg.align(url, moving, "out.laz", method="icp", report=reports, save="t.json")
    assert result.accepted
    assert_allclose(result.shift, SHIFT, atol=0.02)
    assert result.fixed == f"{server.url}/big.copc.laz"
    assert TOKEN.encode() not in pickle.dumps(result)
    index = CloudSource.of([server.folder / "big.copc.laz"], "").indexes[0]
    hierarchy = len(index.las.evlrs[0].content)  # In a real file it is a thousandth.
    assert server.sent - hierarchy < 0.05 * index.path.stat().st_size
    assert len(server.log) < len(index.chunks) / 30


def test_the_commands_take_signed_urls(server, signed):
    cloud = reg.read(server.folder / "small.laz")
    rows = "".join(f"p{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate(cloud.xyz[:20]))
    (server.folder / "points.csv").write_text("name,x,y,z\n" + rows)
    assert main(["check", signed("small.laz"), signed("points.csv"), "--report", "c.json"]) == 0
    assert json.loads(Path("c.json").read_text())["accuracy"]["rmse_z"] < 0.1
    assert main(["apply", UP, signed("dem.tif"), "-o", "up.tif"]) == 0
    assert_allclose(reg.read("up.tif").heights, reg.read(signed("dem.tif")).heights + 5, atol=1e-5)
    assert main(["change", signed("dem.tif"), "up.tif", "--report", "d.json"]) == 0
    assert main(["apply", UP, signed("small.laz"), signed("extra.laz"), "-o", "a.laz"]) == 2


def test_options_may_be_urls(server, signed):
    (server.folder / "pose.txt").write_text("1 0 0 0\n0 1 0 0\n0 0 1 0.1\n0 0 0 1\n")
    ring = [[0, 0], [50, 0], [50, 50], [0, 50], [0, 0]]
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    ring = (ring + reg.read(server.folder / "dem.tif").xyz.min(axis=0)[:2]).tolist()
    polygon = {"type": "Polygon", "coordinates": [ring], "crs": crs}
    (server.folder / "stable.geojson").write_text(json.dumps(polygon))
    options = {"init": signed("pose.txt"), "stable": signed("stable.geojson"), "report": "r.json"}
    result = reg.align(signed("dem.tif"), signed("plain.tif"), method="vertical-shift", **options)
    assert_allclose(result.shift, 0, atol=1e-3)
    assert TOKEN not in json.dumps(result.to_dict())


def test_a_stage_reads_its_fixed_url_itself(signed):
    options = PairOptions.taken_from({"fixed": signed("small.laz")}, "icp")
    assert len(open_survey(_read_fixed(options.fixed), "")) == 20_000


@pytest.mark.parametrize("name", ["small.laz", "dem.tif", "dem.vrt"])
@pytest.mark.parametrize("scheme", ["http", "signed", "s3", "unsigned s3"])
def test_a_url_gives_what_the_file_does(server, monkeypatch, request, name, scheme):
    url, local = f"{server.url}/{name}", reg.read(server.folder / name)
    if scheme == "signed":
        url = request.getfixturevalue("signed")(name)
        if name == "dem.vrt":  # GDAL does not pass the query on.
            assert "a file that it names cannot be read" in refusal(url)
            return
    elif "s3" in scheme:
        pytest.importorskip("boto3")
        monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "NO" if scheme == "s3" else "YES")
        url, server.folder = f"s3://{server.folder.name}/{name}", server.folder.parent

        def fault(asked):
            return None if ("dummy" in f"{asked.path}{asked.headers}") == (scheme == "s3") else 403

        server.fault = fault
    assert_array_equal((found := reg.read(url)).xyz, local.xyz)
    assert found.crs == local.crs


@KINDS
@pytest.mark.parametrize(
    ("fault", "words", "requests"),
    [
        (403, "403 Forbidden", 1),
        (404, "no such file", 1),
        (503, "503 Service Unavailable", 4),
        ("whole", "does not serve byte ranges", 1),
        ("silent", "timed out", 1),
    ],
)
def test_a_failure_gets_one_line(server, signed, monkeypatch, name, fault, words, requests):
    monkeypatch.setattr(ranges, "TIMEOUT", 0.1 if fault == "silent" else 30)
    server.fault = lambda _: fault
    assert words in refusal(signed(name))
    assert len(server.log) == requests


@KINDS
def test_a_refused_connection_gets_one_line(server, name):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "refused" in refusal(f"http://127.0.0.1:{closed.getsockname()[1]}/{name}{QUERY}")


@KINDS
def test_a_link_that_expires_midway_says_so(server, signed, name):
    server.fault = lambda _: 403 if len(server.log) > 2 else None
    assert "403" in refusal(signed(name))


@KINDS
@pytest.mark.parametrize("fault", [429, 500, "reset", "short"])
def test_passing_faults_are_retried(server, signed, name, fault):
    server.fault = lambda _: fault if len(server.log) in (0, 3, 4) else None
    assert_array_equal(reg.read(signed(name)).xyz, reg.read(server.folder / name).xyz)
    assert len(server.log) > 5


def test_an_output_cannot_be_a_url(server, signed):
    small = server.folder / "small.laz"
    for outputs in ({"output": signed("o.laz")}, {"report": signed("r.json")}):
        with pytest.raises(reg.OutputError, match=r"/\w\.\w+: a URL cannot be written"):
            reg.align(small, small, **outputs)
    assert not server.log


def virtual_cloud(server):
    features = []
    for k in range(3):
        tile = ground(k, 40_000, (240 + 300 * k, 240), (340 + 300 * k, 340))
        reg.write(tile, server.folder / f"t{k}.laz")
        box = [*tile.xyz.min(axis=0), *tile.xyz.max(axis=0)]
        stated = {"pc:count": len(tile), "proj:bbox": box, "proj:epsg": 32632}
        features.append({"assets": {"data": {"href": f"./t{k}.laz"}}, "properties": stated})
    text = json.dumps({"type": "FeatureCollection", "features": features})
    (server.folder / "all.vpc").write_text(text)
    return text


def test_a_virtual_cloud_opens_only_the_tiles_that_are_needed(server, signed):
    text = virtual_cloud(server)
    survey = open_survey(signed("all.vpc"), "")
    near = excerpt_around(survey, CORNER + np.array([[550, 250, 0], [600, 300, 0]]))
    assert len(near) > 10_000
    assert {path[:7] for path, _ in server.log} == {"/all.vp", "/t1.laz"}
    reg.apply_to_file(UP, signed("all.vpc"), "tiles")
    assert_allclose(reg.read("tiles/t2.laz").xyz, reg.read(signed("t2.laz")).xyz + [0, 0, 5])

    server.fault = lambda _: None
    Path("own.vpc").write_text(text.replace('"./', f'"{server.url}/'))
    for index in ("own.vpc", server.folder / "all.vpc"):
        assert len(reg.apply(UP, index)) == 120_000
    Path("own.vpc").write_text("[]")
    with pytest.raises(reg.InputError, match="is not a virtual point cloud"):
        reg.apply(UP, "own.vpc")


def test_an_alignment_leaves_the_far_tiles_alone(server, signed):
    virtual_cloud(server)
    result = reg.align(signed("all.vpc"), signed("part.laz"), method="icp")
    assert_allclose(result.shift, SHIFT, atol=0.02)
    assert {path[:7] for path, _ in server.log} == {"/all.vp", "/t0.laz", "/part.l"}


def test_multiscan_takes_signed_urls(server, signed):
    urls = [signed("small.laz"), signed("part.laz")]
    result = reg.multiscan(urls, "out", method="icp", fixed=urls[:1], report="r.json")
    assert all(scan.output for scan in result.scans)
    stages = json.loads(Path("out/part.pipeline.json").read_text())
    assert stages[0]["filename"] == f"{server.url}/part.laz"


@pytest.mark.parametrize("point_format", [3, 6])
def test_a_large_copc_is_written_without_holding_it(monkeypatch, tmp_path, point_format):
    monkeypatch.chdir(tmp_path)
    las = laspy.create(point_format=point_format)
    las.add_extra_dim(laspy.ExtraBytesParams("Row", "u4"))
    las.x, las.y, las.z = (ground(0, 60_000, (0, 0), (100, 100)).xyz - CORNER).T
    las.Row = las.gps_time = np.arange(60_000)
    las.write("in.las")
    notes = reg.apply_to_file(UP, "in.las", "whole.copc.laz")
    monkeypatch.setattr(sampling, "EXCERPT_POINTS", 1000)
    monkeypatch.setattr(large_octree, "HELD_POINTS", 4000)
    monkeypatch.setattr(octree, "NODE_CELLS", 16)
    monkeypatch.setattr(CloudSource, "read", None)
    assert reg.apply_to_file(UP, "in.las", "parts.copc.laz") == notes
    assert len(list(Path().iterdir())) == 3

    whole, parts = (laspy.read(f"{name}.copc.laz").points.array for name in ("whole", "parts"))
    assert_array_equal(np.sort(parts, order="Row"), np.sort(whole, order="Row"))
    source = CloudSource.of(["parts.copc.laz"], "")
    assert source.chunks.levels.max() >= 2
    for number, (low, high) in enumerate(source.chunks.boxes):
        xyz = source.cloud({number: source.indexes[0].read([number]).points}).xyz
        assert ((low - 1e-6 <= xyz) & (xyz <= high + 1e-6)).all()
    with laspy.CopcReader.open("parts.copc.laz") as reader:
        assert len(reader.query()) == 60_000
        assert reader.copc_info.gps_max == 59_999
        assert np.histogram(reader.query(level=0).x, 4)[0].min() > 50
