"""Control points, as they are typed, kept in a GIS, or measured by ICESat-2."""

import json
import sys

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from real_data import RealData

from registration.core.cloud import Cloud
from registration.core.errors import InputError, UsageError
from registration.io.control import is_control_format, is_short_text, read_control
from registration.io.data import read, write
from registration.io.land_cover import is_vegetated
from registration.io.surveys import open_survey

XYZ = np.array(
    [[500020.5, 4000010.25, 12.31], [500120.25, 4000110.75, 13.42], [500070.75, 4000210.5, 14.53]]
)
SCAN = XYZ - [500000, 4000000, 10]
NAMES = ["101", "007", "1E5"]
FILL = np.finfo(np.float32).max


def rows(pattern, names=NAMES):
    return "".join(
        pattern.format(p=p, x=x, y=y, z=z, a=a, b=b, c=round(c, 2)) + "\n"
        for p, (x, y, z), (a, b, c) in zip(names, XYZ, SCAN, strict=True)
    )


@pytest.fixture
def typed(tmp_path):
    def read_typed(text, encoding="utf-8", **options):
        (tmp_path / "control.csv").write_text(text, encoding)
        return read_control(tmp_path / "control.csv", **options)

    return read_typed


def noted(points, words):
    return any(words in note for note in points.notes)


PENZ, PNEZ = rows("{p},{x},{y},{z}"), rows("{p},{y},{x},{z}")
GERMAN = "Punkt;Hochwert;Rechtswert;Höhe [m]\n" + PNEZ.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "text",
    [
        PENZ,
        "Name,X,Y,Z\n" + PENZ,
        "Quarry control\nJob 12, 3 May 2024\n\n# by RTK\nPt,N,E,H\n,m,m,m\n"
        + PNEZ
        + "\nTotal: 3\n",
        "Point,Y,X,Z\n" + PNEZ + "Mean,4000110.5,500070.5,13.42\n",
        "Mark,Northing (m),Easting (m),Ortho Height (m)\n" + PNEZ,
        "Ref,GCP_Y,GCP_X,GCP_Z\n" + PNEZ,
        GERMAN,
        "Z,ID,X,Y\n" + rows("{z},{p},{x},{y}"),
        rows("{p},{x},{y},{z},iron pin"),
        rows("{p}\t{x}\t{y}\t{z}\t12"),
        rows("{p}  {x} {y} {z}").replace("12.31", "12.31 iron pin in kerb"),
        "Pt N E H Description\n" + rows("{p} {y} {x} {z} nail").replace("nail", "12 inch pipe", 1),
        "Pt,E,N,H,sd E,sd N,sd H\n" + rows("{p},{x},{y},{z},0.01,0.01,0.02"),
        "Pt,Lat,Lon,Easting,Northing,Elevation\n" + rows("{p},36.1,9.2,{x},{y},{z}"),
        rows("{p},{x},{y},{z},0.01,0.01,0.02"),
    ],
)
def test_typed_lists_give_the_same_points(typed, text):
    points = typed(text)
    assert_array_equal(points.xyz, XYZ)
    assert points.names.tolist() == NAMES
    assert points.measured is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(typed, encoding):
    assert_array_equal(typed(GERMAN, encoding).xyz, XYZ)


@pytest.mark.parametrize("header", ["", "Name X Y Z\n"])
@pytest.mark.parametrize("names", [["BM 1", "BM 2", "BM 3"], ["Old church 2", "7", '"A B"']])
def test_names_may_hold_blanks_among_blanks(typed, header, names):
    points = typed(header + rows("{p} {x} {y} {z}", names))
    assert_array_equal(points.xyz, XYZ)
    assert points.names.tolist() == [name.strip('"') for name in names]


@pytest.mark.parametrize(
    "text",
    ["1,500020.5,4000010.25,12.31", "500020.5 4000010.25 12.31", "500020.5,4000010.25,12.31,0.02"],
)
def test_one_point(typed, text):
    assert_array_equal(typed(text).xyz, XYZ[:1])


@pytest.mark.parametrize("text", ["7,5000,4000,12", "5000,4000,12,2", "5000 4000.0 12.0"])
def test_whole_coordinates_are_not_names(typed, text):
    assert typed(text).xyz.tolist() == [[5000, 4000, 12]]


@pytest.mark.parametrize("columns", ["PNEZD", "name, y, x, z, -", "p n e z"])
def test_columns_override(typed, columns):
    points = typed("Name,X,Y,Z,Code\n" + rows("{p},{y},{x},{z},IP"), columns=columns)
    assert_array_equal(points.xyz, XYZ)
    assert points.names.tolist() == NAMES


@pytest.mark.parametrize("columns", ["name,x,y", "x,x,y,z", "name,x,y,zed", "x,y,z,mx"])
def test_impossible_columns(typed, columns):
    with pytest.raises(UsageError, match="--columns"):
        typed(PENZ, columns=columns)


def test_sigma_and_land_cover(typed):
    header = "id,x,y,z,Vert. accuracy (mm),Land cover\n"
    points = typed(header + "a,1,2,3,20,Tall grass\nb,2,3,4,,NVA\na,4,5,6,30,heath\n")
    assert_allclose(points.sigmas, [0.02, np.nan, 0.03])
    assert points.is_vegetated.tolist() == [True, False, False]
    assert noted(points, "open: 'heath'.")
    assert noted(points, "share a name")
    assert typed("x,y,z,type\n1,2,3,VVA\n2,3,4,NVA\n").is_vegetated.tolist() == [True, False]
    assert not typed("x,y,z,type\n1,2,3,GCP\n").notes
    assert typed("a,1,2,3,0.5,woods", columns="name,x,y,z,sigma,cover").is_vegetated.all()


def test_only_the_sigma_of_a_height_is_taken(typed):
    assert typed("x,y,z,HRMS,VRMS\n1,2,3,0.01,0.03\n").sigmas.tolist() == [0.03]
    assert noted(typed("x,y,z,accuracy\n1,2,3,good\n"), "No sigmas")


def test_numbers_that_a_spreadsheet_gave_decimals_are_still_names(typed):
    assert_array_equal(typed(rows("{p},{x},{y},{z}", ["1.0", "2.0", "3.0"])).xyz, XYZ)


def test_an_icesat2_extract_as_text_keeps_its_flags(typed):
    points = typed("lon,lat,h_li,atl06_quality_summary\n8.5,71.5,5,0\n8.6,71.6,6,1\n")
    assert points.xyz.tolist() == [[8.5, 71.5, 5]]


def test_words_for_land_cover():
    for name in ("VVA", "Forested", "Brush/low trees", "tall_grass", "Weeds & crops", "Vegetated"):
        assert is_vegetated(name) is True
    for name in ("NVA", "Non-vegetated", "unvegetated", "Bare earth", "short grass", "forest road"):
        assert is_vegetated(name) is False


@pytest.mark.parametrize("text", [PENZ, PENZ.replace(",", " ")])
def test_a_point_with_no_height_stays(typed, text):
    assert_array_equal(typed(text.replace("13.42", "")).xyz[:, 2], [12.31, np.nan, 14.53])


@pytest.mark.parametrize("delimiter", ", ")
@pytest.mark.parametrize(
    "slip", [("13.42", "13.4z"), ("500120.25", "5OO120.25"), ("4000110.", "4000110..")]
)
def test_a_mistyped_number_gets_its_line(typed, delimiter, slip):
    with pytest.raises(InputError, match=r"line 2: .* is not a number"):
        typed(PENZ.replace(",", delimiter).replace(*slip))


def test_feet_are_converted_or_noted(typed):
    text = "P,E,N,Elev (ft),Sigma\n" + rows("{p},{x},{y},{z},0.1")
    assert noted(typed(text), "heights in ft")
    assert noted(typed("P,E,N,ElevFt\n" + PENZ), "heights in Ft")
    assert not typed("P,E,N,Height in NAVD88\n" + PENZ).notes
    assert noted(typed("P,E,N,H\n,ft,ft,ft\n" + PENZ), "heights in ft")
    assert_array_equal(typed(text, crs="EPSG:2263").xyz, XYZ)
    points = typed(text, crs="EPSG:32632")
    assert_allclose(points.xyz, XYZ * [1, 1, 0.3048])
    assert_allclose(points.sigmas, 0.03048)


def test_degrees_and_a_choice_of_heights(typed):
    text = "name,lat,lon,h,H\na,47.5,8.5,450.5,402.5\n"
    with pytest.raises(InputError, match=r"several columns of heights.*--height-field"):
        typed(text)
    points = typed(text, height_field="H")
    assert points.xyz.tolist() == [[8.5, 47.5, 402.5]]
    assert points.crs == "EPSG:4326"


@pytest.mark.parametrize(
    "text",
    [
        "Target,Scan X,Scan Y,Scan Z,Control N,Control E,Control H\n"
        + rows("{p},{a},{b},{c},{y},{x},{z}"),
        "id,E,N,H,x_measured,y_measured,z_measured\n" + rows("{p},{x},{y},{z},{a},{b},{c}"),
        "id,x,y,z,x,y,z\n" + rows("{p},{x},{y},{z},{a},{b},{c}"),
        rows("{p},{a},{b},{c},{x},{y},{z}"),
        rows("{p} {x} {y} {z} {a} {b} {c}"),
    ],
)
def test_targets_as_surveyed_and_as_measured(typed, text):
    points = typed(text)
    assert_array_equal(points.xyz, XYZ)
    assert_allclose(points.measured, SCAN)
    assert points.names.tolist() == NAMES


def test_two_sets_in_one_frame_need_their_order(typed):
    text = rows("{p},{x},{y},{z},{x},{y},{c}")
    with pytest.raises(InputError, match="which is surveyed"):
        typed(text)
    assert_array_equal(typed(text, columns="name,mx,my,mz,x,y,z").measured, XYZ)


def test_short_text(tmp_path):
    for name, count, expected in (
        ("a.csv", 5000, True),
        ("b.csv", 5001, False),
        ("c.laz", 3, False),
    ):
        (tmp_path / name).write_text("1,2,3\n" * count)
        assert is_short_text(tmp_path / name) is expected
    assert not is_short_text(tmp_path / "absent.csv")


def test_arrays_and_clouds(tmp_path):
    array = np.rec.fromarrays(
        [*XYZ.T, NAMES, ["VVA", "NVA", "NVA"], SCAN[:, 2]], names="X,Y,Z,Name,LandCover,Level"
    )
    points = read_control(array, "EPSG:32632", height_field="Level")
    assert_array_equal(points.xyz[:, 2], SCAN[:, 2])
    assert points.names.tolist() == NAMES
    assert read_control(points).is_vegetated.tolist() == [True, False, False]
    write(Cloud(XYZ, crs="EPSG:32632"), tmp_path / "few.las")
    assert_allclose(read_control(tmp_path / "few.las").xyz, XYZ, rtol=0, atol=1e-6)
    assert read_control(tmp_path / "few.las", crs=25832).crs == "EPSG:25832"


def vector(path, shapes, layer=None, crs="EPSG:32632", **fields):
    kind = shapes[0].geom_type + " Z" * shapes[0].has_z
    columns = [np.array(v, object if isinstance(v[0], str) else None) for v in fields.values()]
    driver = "KML" if path.suffix == ".kml" else None
    pyogrio.raw.write(
        path,
        shapely.to_wkb(shapes),
        columns,
        list(fields),
        layer=layer,
        driver=driver,
        geometry_type=kind,
        crs=crs,
    )
    return path


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".fgb"])
def test_vector_files(tmp_path, suffix):
    path = vector(tmp_path / f"a{suffix}", shapely.points(XYZ), name=NAMES, sigma=[0.02] * 3)
    points = read_control(path)
    order = np.argsort(points.xyz[:, 2])  # FlatGeobuf sorts its features.
    assert_array_equal(points.xyz[order], XYZ)
    assert (points.names[order].tolist(), points.sigmas[0]) == (NAMES, 0.02)
    assert points.crs == "EPSG:32632"
    assert is_control_format(path)
    with pytest.raises(InputError, match="holds control points, which go first"):
        open_survey(path, "moving")


@pytest.mark.parametrize(("suffix", "fields"), [(".kml", {}), (".gpx", {"ele": [402.5]})])
def test_waypoints(tmp_path, suffix, fields):
    path = vector(
        tmp_path / f"a{suffix}",
        shapely.points([[8.5, 47.5, 402.5]]),
        crs="EPSG:4326",
        name=["007"],
        **fields,
    )
    points = read_control(path)
    assert (points.xyz.tolist(), points.names.tolist()) == ([[8.5, 47.5, 402.5]], ["007"])
    assert is_control_format(path)


def test_heights_from_fields(tmp_path):
    flat = shapely.points(XYZ * [1, 1, 0])
    path = vector(tmp_path / "a.gpkg", flat, Elev=[12.5, -9999, FILL], top=["1,5", "2", ""])
    assert_array_equal(read_control(path).xyz[:, 2], [12.5, np.nan, np.nan])
    assert_array_equal(read_control(path, height_field="TOP").xyz[:, 2], [1.5, 2, np.nan])
    with pytest.raises(InputError, match="its fields are 'Elev', 'top'"):
        read_control(path, height_field="bottom")
    with pytest.raises(InputError, match="--height-field one of 'a', 'b'"):
        read_control(vector(tmp_path / "b.gpkg", flat, a=[1, 2, 3], b=[4.0, 5, 6]))


def test_layers(tmp_path):
    path = vector(tmp_path / "a.gpkg", [shapely.box(0, 0, 1, 1)], "site")
    assert not is_control_format(path)
    with pytest.raises(InputError, match="no points, only Polygons"):
        read_control(path)
    assert_array_equal(read_control(vector(path, [shapely.multipoints(XYZ)], "gcp")).xyz, XYZ)
    with pytest.raises(InputError, match="several layers of points, 'gcp', 'check'"):
        read_control(vector(path, shapely.points(XYZ), "check"))
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="is damaged"):
        read_control(path)


def test_geojson_says_nothing_of_its_heights_or_of_metres(tmp_path):
    path = tmp_path / "a.json"
    for point, crs in (([8.5, 47.5, 402.5], "EPSG:4326"), (XYZ[0].tolist(), None)):
        path.write_text(json.dumps({"type": "Point", "coordinates": point}), "utf-16")
        assert is_control_format(path)
        assert read_control(path).crs == crs
    path.write_text('{"pipeline": [{"type": "readers.las"}]}')
    assert not is_control_format(path)


def test_a_geopackage_with_a_raster_is_a_dem(tmp_path):
    path, place = tmp_path / "a.gpkg", rasterio.Affine(1, 0, 500000, 0, -1, 4000000)
    with rasterio.open(path, "w", "GPKG", 4, 4, 1, "EPSG:32632", place, "float32") as file:
        file.write(np.arange(1, 17, dtype="float32").reshape(1, 4, 4))
    vector(path, shapely.points(XYZ), "gcp")
    assert not is_control_format(path)
    assert read(path).is_dem


@pytest.fixture
def atl08(tmp_path):
    h5py = pytest.importorskip("h5py")
    fields = {
        "latitude": np.linspace(60, 61, 6),
        "longitude": np.full(6, 10.0),
        "segment_id_beg": np.arange(100, 106),
        "terrain/h_te_best_fit": np.float32([1, FILL, 3, 4, 5, 6]),
        "terrain/h_te_median": np.float32([7, FILL, 7, 7, 7, 8]),
        "terrain/h_te_uncertainty": np.float32([0.5, 1, 1, 1, 1, FILL]),
        "terrain_flg": [0, 0, 1, 0, 0, 0],
        "segment_watermask": [0, 0, 0, 1, 0, 0],
        "layer_flag": [0, 0, 0, 0, 1, 0],
    }
    with h5py.File(tmp_path / "ATL08_made.h5", "w") as file:
        file.attrs["short_name"] = np.bytes_("ATL08")
        file.create_group("gt2l")
        for name, values in fields.items():
            file[f"gt1l/land_segments/{name}"] = file[f"gt3r/land_segments/{name}"] = values
    return tmp_path / "ATL08_made.h5"


def test_atl08(atl08):
    points = read_control(atl08)
    assert points.xyz.tolist() == [[10, 60, 1], [10, 61, 6]] * 2
    assert points.names.tolist() == ["gt1l-100", "gt1l-105", "gt3r-100", "gt3r-105"]
    assert_array_equal(points.sigmas, [0.5, np.nan] * 2)
    assert points.crs == "EPSG:4979"
    assert noted(points, "2 with no height, 2 flagged by terrain_flg")
    assert read_control(atl08, height_field="h_te_median").xyz[:, 2].tolist() == [7, 8] * 2


def test_granules_that_cannot_be_read(atl08, monkeypatch):
    import h5py

    with h5py.File(atl08, "a") as file:
        file.attrs["short_name"] = "ATL03"
    with pytest.raises(InputError, match="ATL03; only ATL06 and ATL08"):
        read_control(atl08)
    atl08.write_bytes(atl08.read_bytes()[:2000])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_control(atl08)
    with h5py.File(atl08, "w") as file:
        file["dem"] = np.ones((4, 4))
    assert not is_control_format(atl08)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"pdal-registration\[icesat2\]"):
        read_control(atl08)


def test_real_atl06_and_its_extract():
    h5py = pytest.importorskip("h5py")
    folder = RealData() / "survey-pairs/jan-mayen-icesat2"
    path = folder / "ATL06_20210514072719_07711105_005_01.h5"
    with h5py.File(path) as file:
        beams = [file[f"{beam}/land_ice_segments"] for beam in file if beam.startswith("gt")]
        best = np.concatenate([b["h_li"][:][b["atl06_quality_summary"][:] == 0] for b in beams])
    assert_array_equal(read_control(path).xyz[:, 2], best[best < FILL])
    extract = read_control(folder / "aoiPointsJanMayen.gpkg")
    assert (len(extract), extract.crs) == (3698, "EPSG:4979")
    assert extract.xyz[:, 2].max() < 2400
