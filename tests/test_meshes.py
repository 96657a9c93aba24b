"""Meshes: their files, fits on their faces, and distances to them."""

import json
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import registration as reg
from registration.change_detection.signed_distance import SignedDistance
from registration.core.mesh import Mesh
from registration.core.motion import move_points, rms_distance
from registration.preparation.meshes import area_of, on_surface
from registration.report.scene import load_scene

NOISE = 0.05
#: A block with no symmetry, of twelve faces.
BLOCK = trimesh.convex.convex_hull(
    np.array([[0, 0, 0], [100, 0, 0], [90, 60, 0], [0, 45, 0]] * 2, float)
    + np.array([[0, 0, 0]] * 4 + [[10, 5, 40], [-25, 8, 25], [-20, -10, 30], [5, -6, 50]])
)
MODEL = Mesh(np.array(BLOCK.vertices), name="model", faces=np.array(BLOCK.faces))


def pose(degrees, shift):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(degrees, True).as_matrix(), shift
    return matrix


def scan(count=12_000, seed=0):
    """The sides that face one way, with noise."""
    points, faces = trimesh.sample.sample_surface(BLOCK, count, seed=seed)
    points = points[BLOCK.face_normals[faces] @ [1, 0.8, 0.9] > 0]
    return np.array(points + np.random.default_rng(seed).normal(0, NOISE, points.shape))


@pytest.mark.parametrize("suffix", [".obj", ".stl", ".ply", ".glb", ".gltf"])
@pytest.mark.parametrize("shift", [0, [500_000.123, 5_000_000.456, 300]])
def test_a_mesh_keeps_its_faces_colours_and_digits(tmp_path, suffix, shift):
    colours = {name: np.arange(8, dtype="u1") * 30 for name in ("Red", "Green", "Blue")}
    mesh, path = replace(MODEL, xyz=MODEL.xyz + shift, attributes=colours), tmp_path / f"a{suffix}"
    notes = reg.write(mesh, path)
    ours, theirs = reg.read(path), trimesh.load(path, force="mesh", process=False)
    for corners in (ours.xyz[ours.faces], theirs.triangles):
        assert np.abs(corners - mesh.xyz[mesh.faces]).max() < 1e-4
    if suffix == ".stl":
        assert "Red" in notes[0] and ("text" in notes[-1]) == bool(shift)
    else:
        assert not notes and (ours.faces == mesh.faces).all()
        assert (ours.attributes["Blue"] == colours["Blue"]).all()
    assert "not the 12 faces" in reg.write(ours, tmp_path / "a.csv")[-1]
    path.write_bytes(path.read_bytes()[:-4] if suffix == ".obj" else path.read_bytes()[:-30])
    with pytest.raises(reg.InputError, match="truncated"):
        reg.read(path)


def test_an_obj_keeps_its_polygons_and_materials_and_turns_its_normals(tmp_path):
    corners = "".join(f"v {x} {y} 0\n" for x, y in [(2, 1), (1, 1), (1, 2), (0, 2), (0, 0), (2, 0)])
    rest = "usemtl red\nf " + " ".join(f"{k}/1/1" for k in range(-6, 0)) + "\n"
    (tmp_path / "a.obj").write_text(f"mtllib a.mtl\n{corners}vt 0 0\nvn 0 0 1\n{rest}")
    mesh = reg.read(tmp_path / "a.obj")
    assert area_of(mesh) == 3
    moved = replace(mesh, xyz=move_points(pose([90, 0, 0], 5), mesh.xyz))
    assert reg.write(moved, tmp_path / "b.obj") == []
    text = (tmp_path / "b.obj").read_text()
    normal = np.array(text.split("vn ")[1].split()[:3], float)
    assert text.endswith(rest) and np.allclose(normal, [0, -1, 0])
    assert "materials" in reg.write(moved, tmp_path / "b.ply")[0]
    (tmp_path / "c.obj").write_text(corners)
    assert type(reg.read(tmp_path / "c.obj")) is reg.Cloud


def test_a_gltf_scene_is_placed_by_its_nodes_and_keeps_its_texture(tmp_path):
    from PIL import Image

    part, scene = BLOCK.copy(), trimesh.Scene()
    part.visual = trimesh.visual.TextureVisuals(np.zeros((8, 2)), image=Image.new("RGB", (2, 2)))
    poses = pose([0, 0, 30], [1, 2, 3]), pose([10, 0, 0], [200, 0, 0])
    scene.add_geometry(part, "a", transform=poses[0])
    scene.add_geometry(part, "b", parent_node_name="a", transform=poses[1])
    scene.export(tmp_path / "a.gltf")
    mesh = reg.read(tmp_path / "a.gltf")
    expected = [move_points(matrix, MODEL.xyz) for matrix in (poses[0], poses[0] @ poses[1])]
    assert np.allclose(mesh.xyz, np.vstack(expected)) and "y is up" in mesh.notes[0]
    moved = replace(mesh, xyz=move_points(pose([5, 6, 7], 5e6), mesh.xyz))
    assert reg.write(moved, tmp_path / "b.glb") == []
    assert np.abs(reg.read(tmp_path / "b.glb").xyz - moved.xyz).max() < 1e-6
    for one in trimesh.load(tmp_path / "b.glb").geometry.values():
        assert one.visual.material.baseColorTexture.size == (2, 2)

    document = json.loads((tmp_path / "a.gltf").read_text())
    document["buffers"][0]["uri"] = "../" + document["buffers"][0]["uri"]
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner/a.gltf").write_text(json.dumps(document))
    with pytest.raises(reg.InputError, match="no file in its own folder"):
        reg.read(tmp_path / "inner/a.gltf")


@pytest.mark.parametrize("is_fixed", [True, False])
def test_a_dozen_faces_fit_a_partial_scan_to_well_under_its_noise(is_fixed):
    true = scan()
    given = move_points(pose([2, -1, 3], [2, 1, -1]), true)
    result = reg.align(*((MODEL, given) if is_fixed else (given, MODEL)), method="icp")
    matrix = result.matrix if is_fixed else np.linalg.inv(result.matrix)
    assert result.accepted
    assert rms_distance(move_points(matrix, given), true) < NOISE / 2


def test_only_a_coarse_mesh_is_sampled():
    ball = trimesh.creation.icosphere(6)
    fine = Mesh(np.array(ball.vertices), faces=np.array(ball.faces))
    assert on_surface(fine, reg.Cloud(fine.xyz)) is fine
    assert len(load_scene([MODEL]).surveys[0].points) > 10_000


@pytest.mark.parametrize("turned", [slice(0), slice(None), slice(None, None, 3)])
def test_signed_distances_are_open3ds_however_the_faces_are_wound(turned):
    o3d = pytest.importorskip("open3d")
    star = trimesh.creation.icosphere(1)
    xyz, faces = np.array(star.vertices), np.array(star.faces)
    xyz[:12] *= 3
    points = np.random.default_rng(0).uniform(-3, 3, (5000, 3))
    scene = o3d.t.geometry.RaycastingScene()
    scene.add_triangles(xyz.astype("f4"), faces.astype("u4"))
    expected = scene.compute_signed_distance(points.astype("f4"), nsamples=3).numpy()
    faces[turned] = faces[turned, ::-1]
    assert np.abs(SignedDistance(xyz, faces)(points)[0] - expected).max() < 1e-5


def test_change_finds_a_dent_and_passes_noise_once_in_twenty():
    points = scan(30_000)
    top = BLOCK.face_normals[:, 2].argmax()
    dent = np.linalg.norm(points - BLOCK.triangles_center[top], axis=1) < 8
    points[dent] -= 0.5 * BLOCK.face_normals[top]
    result = reg.change(MODEL, points)
    found = result.data.attributes
    assert result.method == "c2m"
    assert found["Distance"][dent].mean() == pytest.approx(-0.5, abs=0.02)
    assert found["Significant"][dent].mean() > 0.95
    assert 0.03 < found["Significant"][~dent].mean() < 0.08
    assert result.total.eroded.volume == pytest.approx(0.5 * np.pi * 64, rel=0.15)
    with pytest.raises(reg.InputError, match="model first"):
        reg.change(points, MODEL)


def test_an_open_mesh_says_its_side_and_ends_at_its_border():
    corners = [[0, 0, 0], [10, 0, 0], [10, 10, 0], [0, 10, 0]]
    sheet = Mesh(corners, faces=np.array([[0, 2, 1], [0, 3, 2]]))
    points = np.random.default_rng(0).uniform([0, 0, 0.1], [15, 10, 0.11], (2000, 3))
    result = reg.change(sheet, points)
    distance, over = result.data.attributes["Distance"], points[:, 0] < 10
    assert np.allclose(distance[over], -points[over, 2])
    assert np.isnan(distance[points[:, 0] > 11]).all()
    assert any("below it" in note for note in result.notes)
    assert reg.change(sheet, points, viewpoint=(5, 5, 9)).distances.signed_median > 0
