"""Another tool behind pdalreg's command line, so that `score` can measure it on the same cases.

    python score.py objects --command 'python peer.py open3d-global --voxel 0.003'

Each peer gets the help that a careful user would give it: centred coordinates, a voxel size chosen
for the data, a robust loss and a fine ICP to finish. Install only the peer that you run.
"""

import argparse
import json
import subprocess
from itertools import combinations
from pathlib import Path

import laspy
import numpy as np

MIN_FITNESS = 0.3  # Open3D has no verdict; its users threshold the share of matched points.


def cloud(xyz: np.ndarray, voxel: float):
    import open3d as o3d

    points = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(xyz)).voxel_down_sample(voxel)
    points.estimate_normals(o3d.geometry.KDTreeSearchParamHybrid(3 * voxel, 30))
    return points


def refine(fixed, moving, matrix: np.ndarray, distances: list[float]):
    from open3d import pipelines

    reg = pipelines.registration
    for distance in distances:
        loss = reg.TransformationEstimationPointToPlane(reg.TukeyLoss(distance))
        result = reg.registration_icp(moving, fixed, distance, matrix, loss)
        matrix = result.transformation
    return matrix, result.fitness


def features(xyz: np.ndarray, voxel: float):
    import open3d as o3d

    points = cloud(xyz, voxel)
    points.orient_normals_consistent_tangent_plane(15)
    if (np.asarray(points.normals) * (np.asarray(points.points) - points.get_center())).sum() < 0:
        points.normals = o3d.utility.Vector3dVector(-np.asarray(points.normals))
    search = o3d.geometry.KDTreeSearchParamHybrid(5 * voxel, 100)
    return (
        points,
        o3d.pipelines.registration.compute_fpfh_feature(points, search),
        cloud(xyz, voxel / 3),
    )


def ransac(a, b, voxel: float):
    from open3d import pipelines

    reg = pipelines.registration
    checks = [
        reg.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        reg.CorrespondenceCheckerBasedOnDistance(1.5 * voxel),
    ]
    coarse = reg.registration_ransac_based_on_feature_matching(
        b[0],
        a[0],
        b[1],
        a[1],
        True,
        1.5 * voxel,
        reg.TransformationEstimationPointToPoint(),
        3,
        checks,
        reg.RANSACConvergenceCriteria(100_000, 0.999),
    )
    return refine(a[2], b[2], coarse.transformation, [voxel, voxel / 3])


def open3d_global(a, b, voxel):
    matrix, fitness = ransac(features(a, voxel), features(b, voxel), voxel)
    return matrix, fitness > args.min_fitness


def kiss_matcher(a, b, voxel):
    import kiss_matcher as kiss

    scale = 0.3 / voxel  # It refuses small voxels.
    found = kiss.KISSMatcher(kiss.KISSMatcherConfig(0.3)).estimate(
        *((p * scale).astype("f4") for p in (b, a))
    )
    start = np.eye(4)
    start[:3, :3], start[:3, 3] = found.rotation, found.translation / scale
    matrix, fitness = refine(cloud(a, voxel / 3), cloud(b, voxel / 3), start, [voxel, voxel / 3])
    return matrix, fitness > args.min_fitness


def open3d_icp(a, b, voxel):
    return refine(cloud(a, voxel), cloud(b, voxel), np.eye(4), [4, 2, 1, 0.5])[0], True


def small_gicp(a, b, voxel):
    import small_gicp as gicp

    (a, tree), (b, _) = (gicp.preprocess_points(xyz, voxel, num_threads=2) for xyz in (a, b))
    matrix = np.eye(4)
    for distance in (4, 1):
        matrix = gicp.align(
            a, b, tree, matrix, max_correspondence_distance=distance, num_threads=2
        ).T_target_source
    return matrix, True


def pdal_icp() -> list:
    writer = {"filename": args.o, "offset_x": "auto", "offset_y": "auto", "offset_z": "auto"}
    stages = [*args.files, {"type": "filters.icp"}, writer]
    subprocess.run(
        ["pdal", "pipeline", "-s", "--metadata", args.report],
        check=True,
        input=json.dumps(stages),
        text=True,
    )
    found = json.loads(Path(args.report).read_text())["stages"]["filters.icp"]
    return np.array(found["composed"].split(), float).reshape(4, 4).tolist()


def xdem_nuth_kaab() -> list:
    import xdem

    fixed, moving = map(xdem.DEM, args.files)
    method = xdem.coreg.NuthKaab().fit(fixed, moving, random_state=0)
    method.apply(moving).to_file(args.o)
    return method.to_matrix().tolist()


def py4dgeo_m3c2() -> None:
    """At every moving point, written as `pdalreg change` writes it."""
    import py4dgeo

    fixed, moving = map(laspy.read, args.files)
    centre = fixed.xyz.mean(0)
    before, after = fixed.xyz - centre, moving.xyz - centre
    distances, errors = py4dgeo.M3C2(
        epochs=(py4dgeo.Epoch(before), py4dgeo.Epoch(after)),
        corepoints=after,
        normal_radii=[args.normal_radius],
        cyl_radius=args.radius,
        max_distance=args.max_distance,
    ).run()
    columns = {"Distance": distances, "LevelOfDetection": errors["lodetection"]}
    moving.add_extra_dims([laspy.ExtraBytesParams(name, "f4") for name in columns])
    for name, values in columns.items():
        moving[name] = values
    moving.write(args.o)


def open3d_multiway(scans: list[np.ndarray], voxel: float) -> list:
    """All pairs, the best-fitting spanning tree to start from, then Open3D's pose graph."""
    from open3d import pipelines

    reg, described = pipelines.registration, [features(xyz, voxel) for xyz in scans]
    found = {
        (i, j): ransac(described[i], described[j], voxel)
        for i, j in combinations(range(len(scans)), 2)
    }
    edges = sorted((e for e in found if found[e][1] > args.min_fitness), key=lambda e: -found[e][1])
    poses, tree = {0: np.eye(4)}, set()
    while edge := next(((i, j) for i, j in edges if (i in poses) != (j in poses)), None):
        (i, j), matrix = edge, found[edge][0]
        poses |= {j: poses[i] @ matrix} if i in poses else {i: poses[j] @ np.linalg.inv(matrix)}
        tree.add(edge)
    graph, node = reg.PoseGraph(), {scan: k for k, scan in enumerate(poses)}
    graph.nodes.extend([reg.PoseGraphNode(pose) for pose in poses.values()])
    for i, j in (e for e in edges if e[0] in poses):
        weight = reg.get_information_matrix_from_point_clouds(
            described[j][2], described[i][2], voxel / 3, found[i, j][0]
        )
        graph.edges.append(
            reg.PoseGraphEdge(node[j], node[i], found[i, j][0], weight, (i, j) not in tree)
        )
    reg.global_optimization(
        graph,
        reg.GlobalOptimizationLevenbergMarquardt(),
        reg.GlobalOptimizationConvergenceCriteria(),
        reg.GlobalOptimizationOption(voxel / 3, 0.25, 1.0, 0),
    )
    return [graph.nodes[node[i]].pose.tolist() if i in node else None for i in range(len(scans))]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "peer",
    choices=[
        "open3d-global",
        "kiss-matcher",
        "open3d-icp",
        "small-gicp",
        "pdal-icp",
        "xdem-nuth-kaab",
        "open3d-multiway",
        "py4dgeo",
        "copy",
    ],
)
parser.add_argument("verb")
parser.add_argument("files", nargs="+")
parser.add_argument("-o")
parser.add_argument("--report")
parser.add_argument("--voxel", type=float, default=0.5)
parser.add_argument("--min-fitness", type=float, default=MIN_FITNESS)
for length in ("--radius", "--normal-radius", "--max-distance"):
    parser.add_argument(length, type=float)
args = parser.parse_intermixed_args()
accepted = True
if args.peer in ("pdal-icp", "xdem-nuth-kaab"):
    report = {"matrix": globals()[args.peer.replace("-", "_")]()}
elif args.peer == "open3d-multiway":
    scans = [laspy.read(file).xyz for file in args.files]
    report = {"scans": [{"matrix": m} for m in open3d_multiway(scans, args.voxel)]}
elif args.peer == "py4dgeo":
    py4dgeo_m3c2()
    report = {}
elif args.peer == "copy":  # The floor: read both files and write one.
    [laspy.read(file) for file in args.files][1].write(args.o)
    report = {"matrix": None}
else:
    fixed, moving = map(laspy.read, args.files)
    a, b = fixed.xyz, moving.xyz
    to_world = np.eye(4)
    to_world[:3, 3] = centre = a.mean(0)
    local, accepted = globals()[args.peer.replace("-", "_")](a - centre, b - centre, args.voxel)
    matrix = to_world @ local @ np.linalg.inv(to_world)
    moved = b @ matrix[:3, :3].T + matrix[:3, 3]
    moving.header.offsets = moving.points.offsets = np.floor(moved[0])
    moving.x, moving.y, moving.z = moved.T
    moving.write(args.o)
    report = {"matrix": matrix.tolist()}
Path(args.report).write_text(json.dumps(report))
raise SystemExit(0 if accepted else 3)
