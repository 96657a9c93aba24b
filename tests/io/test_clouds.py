import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from registration.core.cloud import Cloud
from registration.core.errors import InputError, OutputError
from registration.io.clouds import CLOUD_SUFFIXES, check_cloud_output, read_cloud, write_cloud
from registration.io.dimensions import pdal_name

FAMILIES = [".las", ".laz", ".ply", ".pcd", ".csv", ".xyz"]


def survey():
    random = np.random.default_rng(0)
    attributes = {name: random.integers(0, 256, 12, "u1") for name in ("Red", "Green", "Blue")}
    attributes |= {f"Normal{axis}": random.integers(-8, 8, 12) / 8 for axis in "XYZ"}
    attributes |= {"Classification": np.arange(12), "GpsTime": random.uniform(0, 1e9, 12)}
    xyz = random.uniform(0, 100, (12, 3)) + np.array([500_000, 5_000_000, 0])
    return Cloud(xyz.round(3), attributes, "EPSG:32631")


@pytest.mark.parametrize(("first", "second"), list(itertools.product(FAMILIES, repeat=2)))
def test_any_format_converts_to_any_other(tmp_path, first, second):
    cloud = survey()
    write_cloud(cloud, tmp_path / f"a{first}")
    write_cloud(read_cloud(tmp_path / f"a{first}"), tmp_path / f"b{second.upper()}")
    out = read_cloud(tmp_path / f"b{second.upper()}")
    np.testing.assert_allclose(out.xyz, cloud.xyz, rtol=0, atol=1e-8)
    for name, values in cloud.attributes.items():
        assert np.array_equal(out.attributes[name], values), name


@pytest.mark.parametrize("spelling", ["nx", "Nx", "normal_x", "normal x", "NormalX", "scalar_Nx"])
def test_every_spelling_of_a_normal(spelling):
    assert pdal_name(spelling) == "NormalX"


def test_every_real_sample_reads(data):
    placed = {
        path.name: np.isfinite(read_cloud(path).xyz).all(axis=1).sum()
        for path in (data / "formats").iterdir()
    }
    assert len(placed) >= 20 and all(placed.values()), placed


@pytest.mark.parametrize("suffix", CLOUD_SUFFIXES)
def test_missing_and_empty_files(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    with pytest.raises(InputError, match="no such file"):
        read_cloud(path)
    path.touch()
    with pytest.raises(InputError, match="the file is empty"):
        read_cloud(path)


@pytest.mark.parametrize("suffix", FAMILIES)
def test_truncated_files_are_refused(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_cloud(survey(), path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"truncated|values where"):
        read_cloud(path)


@pytest.mark.parametrize("name", ["a.docx", "a"])
def test_outputs_that_cannot_be_written_are_refused_at_once(name):
    with pytest.raises(OutputError, match=f"^{name}: "):
        check_cloud_output(name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.ply").write_text("old")
    with pytest.raises(OutputError, match="Red has the shape"):
        write_cloud(Cloud(np.eye(3), {"Red": np.ones(2)}), tmp_path / "a.ply")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    """A folder with a small file for each parser."""
    folder = tmp_path_factory.mktemp("intact")
    for suffix in FAMILIES:
        write_cloud(survey(), folder / f"a{suffix}")
    axes = "".join(f"property float {axis}\n" for axis in "xyz")
    faces = "element face 1\nproperty list uchar int corners\n"
    (folder / "ascii.ply").write_text(
        f"ply\nformat ascii 1.0\nelement vertex 2\n{axes}{faces}end_header\n1 2 3\n4 5 6\n2 0 1\n"
    )
    header = b"FIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F U\nCOUNT 1 1 1 1\nWIDTH 1\nDATA "
    (folder / "ascii.pcd").write_bytes(header + b"ascii\n1 2 3 4\n")
    lzf = b"\x11\0\0\0\x10\0\0\0\x0f" + bytes(range(16))
    (folder / "lzf.pcd").write_bytes(header + b"binary_compressed\n" + lzf)
    (folder / "sheet.csv").write_text('Title\n"x";y;z;note\n1,5;2;3;"a;b"\n4;5;6,5;\n')
    return folder


@pytest.mark.parametrize(
    "name", [*(f"a{s}" for s in FAMILIES), "ascii.ply", "ascii.pcd", "lzf.pcd", "sheet.csv"]
)
@settings(max_examples=40)
@given(random=st.randoms(use_true_random=True))
def test_damage_gives_a_cloud_or_one_line(intact, name, random):
    content = bytearray((intact / name).read_bytes())
    for _ in range(random.randint(1, 4)):
        byte = random.choice([random.randrange(256), *b'\0\xff\n "-,9'])
        content[random.randrange(len(content))] = byte
    path = intact / f"damaged-{name}"
    path.write_bytes(content[: random.choice([None, None, random.randrange(len(content))])])
    try:
        cloud = read_cloud(path)
        write_cloud(replace(cloud, xyz=cloud.xyz[:, ::-1]), path)
    except (InputError, OutputError) as error:
        assert str(error).startswith(f"{path}: ") and len(str(error).splitlines()) == 1
    else:
        assert len(cloud) > 0
