import json
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import Cloud, InputError, read_cloud, write_cloud, write_image
from robustcv.clouds.intrinsics import Intrinsics, as_intrinsics

K = np.array([[50.5, 0, 19.5], [0, 52.25, 14], [0, 0, 1]])
FLAT = ", ".join(map(str, K.ravel()))


@pytest.fixture
def depth():
    return np.random.default_rng(0).integers(500, 4000, (30, 40), np.uint16)


def test_points_project_back_onto_their_pixels(depth, tmp_path):
    depth[0, :2] = 0, 65535
    write_image(tmp_path / "d.png", depth)
    np.savetxt(tmp_path / "K.txt", K)
    bgr = np.broadcast_to(np.uint8([1, 2, 3]), (30, 40, 3))
    cloud = Cloud.from_depth(tmp_path / "d.png", tmp_path / "K.txt", color=bgr)
    seen = cloud.points @ K.T
    assert_allclose(seen[:, 1::-1] / seen[:, 2:], list(np.ndindex(30, 40))[2:], atol=1e-12)
    assert_allclose(cloud.points[:, 2], depth.ravel()[2:] / 1000)
    assert (cloud.colors == (3, 2, 1)).all()


def test_units_and_range(depth):
    wanted = Cloud.from_depth(depth, K).points
    assert_allclose(Cloud.from_depth(depth / 1000, (50.5, 52.25, 19.5, 14)).points, wanted)
    assert_allclose(Cloud.from_depth(depth * 5, K, depth_scale=5000).points, wanted)
    assert_array_equal(Cloud.from_depth(depth, K, max_depth=2).points, wanted[wanted[:, 2] <= 2])
    holes = np.where(depth > 2000, np.nan, depth / 1000)
    open3d = SimpleNamespace(intrinsic_matrix=K)
    assert_array_equal(Cloud.from_depth(holes, open3d).points, wanted[wanted[:, 2] <= 2])


def test_intrinsics_of_a_larger_photo_are_scaled(depth):
    doubled = {"fx": 101, "fy": 104.5, "cx": 39.5, "cy": 28.5, "width": 80, "height": 60}
    assert_allclose(Cloud.from_depth(depth, doubled).points, Cloud.from_depth(depth, K).points)
    with pytest.raises(InputError, match="40 x 30 pixels, but the intrinsics are for 80 x 45"):
        Cloud.from_depth(depth, doubled | {"height": 45})
    with pytest.raises(InputError, match="principal point"):
        Cloud.from_depth(depth, (525, 525, 320, 240))


@pytest.mark.parametrize(
    "content",
    [
        "50.5 0 19.5\n0 52.25 14\n0 0 1\n",
        "Camera 2 of the rig\r\n50,5;0;19,5\r\n0;52,25;14\r\n0;0;1",
        "50.5,0,19.5\n0,52.25,14\n0,0,1",
        "50.5 0 19.5 0\n0 52.25 14 0\n0 0 1 0\n0 0 0 1\n",
        "# fx fy cx cy\n50.5 52.25 19.5 14",
        "fx,fy,cx,cy\n50.5,52.25,19.5,14",
        "cx;cy;fx;fy\n19.5;14;50.5;52.25",
        f"K = {K!r}",
        repr(K.astype("f4")),
        "fx = 50,5\nfy = 52,25\ncx = 19,5\ncy = 14",
        "%YAML:1.0\nCamera.fx: 50.5\nCamera.fy: 52.25\nCamera.cx: 19.5\nCamera.cy: 14",
        json.dumps({"width": 40, "height": 30, "intrinsic_matrix": K.T.ravel().tolist()}, indent=1),
        json.dumps({"ppx": 19.5, "ppy": 14, "fx": 50.5, "fy": 52.25, "coeffs": [0] * 5}),
        json.dumps({n: {"cam_K": K.ravel().tolist(), "depth_scale": 1.0} for n in "01"}),
        "image_width: 40\nimage_height: 30\n"
        f"camera_matrix:\n  rows: 3\n  cols: 3\n  data: [{FLAT}]\n"
        "distortion_coefficients:\n  rows: 1\n  cols: 5\n  data: [0, 0, 0, 0, 0]",
        f"height: 30\nwidth: 40\nD: [0.0]\nK: [{FLAT}]\nR: [1.0]\nroi:\n  height: 0\n  width: 0",
        "k:\n" + "".join(f"- {value}\n" for value in K.ravel()) + "r:\n- 1.0",
        '<?xml version="1.0"?><opencv_storage><camera_matrix type_id="opencv-matrix"><rows>3</rows>'
        f"<cols>3</cols><dt>d</dt><data>\n{FLAT.replace(',', '')}</data></camera_matrix>",
    ],
    ids=range(18),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_files_of_intrinsics(tmp_path, caplog, content, encoding):
    (tmp_path / "K").write_bytes(content.encode(encoding))
    camera = as_intrinsics(tmp_path / "K").for_image(40, 30)
    assert camera == Intrinsics(50.5, 52.25, 19.5, 14) and not caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("50 0 19\n0 52 14\n0 0", "holds 8 numbers"),
        ("1 2 3\n4 5 6\n7 8 9", "not a camera matrix"),
        ("fx: 50\nfy: 50", "has no cx, cy"),
        ("0.8 0.8 0.5 0.5", "must be in pixels"),
        ("nan 1 2 3", "must be finite"),
        ('{"color": {"fx": 60}, "depth": {"fx": 50}}', "several cameras"),
    ],
)
def test_unusable_intrinsics_are_named(tmp_path, content, message):
    (tmp_path / "K.txt").write_text(content)
    with pytest.raises(InputError, match=f"K.txt: .*{message}"):
        as_intrinsics(tmp_path / "K.txt")


def test_a_picture_is_not_a_depth_image(depth, tmp_path):
    for image, message in [(np.uint8(depth), "8 bits"), (np.dstack([depth] * 3), "one value")]:
        write_image(tmp_path / "d.png", image)
        with pytest.raises(InputError, match=f"d.png: .*{message}"):
            Cloud.from_depth(tmp_path / "d.png", K)


@pytest.mark.parametrize("name", ["d.png", "d.npy"])
def test_the_view_command_asks_for_intrinsics_and_uses_them(command, depth, tmp_path, name):
    (write_image if name == "d.png" else np.save)(tmp_path / name, depth)
    with pytest.raises(InputError, match=r"depth image.*Cloud\.from_depth"):
        read_cloud(tmp_path / name)
    asked = command("view", name, "-o", "a.html")
    assert asked.code == 2 and "--intrinsics FILE" in asked.err
    np.save("K.npy", K)
    assert command("view", name, "--intrinsics", "K.npy", "-o", "a.html").code == 0
    page = (tmp_path / "a.html").read_bytes()
    write_cloud("d.ply", Cloud.from_depth(depth, K))
    assert command("view", (tmp_path / "d.ply").replace(name), "-o", "a.html").code == 0
    assert page == (tmp_path / "a.html").read_bytes()


def test_a_real_frame_gives_the_points_of_open3d(shared):
    o3d = pytest.importorskip("open3d")
    file = shared / "scans2" / "depth" / "frame-000000.depth.png"
    camera = o3d.camera.PinholeCameraIntrinsic(640, 480, 585, 585, 320, 240)
    wanted = o3d.geometry.PointCloud.create_from_depth_image(
        o3d.io.read_image(str(file)), camera, depth_trunc=60
    )
    for intrinsics in (camera, file.with_name("camera-intrinsics.txt")):
        assert_allclose(Cloud.from_depth(file, intrinsics).points, wanted.points, atol=1e-6)
