import struct
import time
import zlib
from pathlib import Path

import mujoco
import numpy as np
import pytest
from PIL import Image
from support import ROOT

import zocbf_mujoco as zocbf
from zocbf_mujoco.robots.rover import terrain
from zocbf_mujoco.robots.rover.height_maps import height_map

# As on a map: the first row is north. Steps of 0.2 are exact in 8 and 16 bits.
MAP = np.array([[0.0, 0.2, 1.0, 0.4], [0.2, 0.0, 0.6, 0.2], [0.8, 0.4, 0.0, 0.0]])


def ray_heights(ground, points):
    spec = mujoco.MjSpec.from_file(str(ROOT / "models/rover.xml"))
    ground.install(spec)
    model = spec.compile()
    data = mujoco.MjData(model)
    mujoco.mj_forward(model, data)
    geom, down = model.geom("terrain").id, [0, 0, -1.0]
    return np.array([50 - mujoco.mj_rayHfield(model, data, geom, [*xy, 50], down) for xy in points])


def test_the_papers_terrain_and_its_interpolation_match_ray_casts():
    ground = terrain.paper([52, 36], scale=0.4)
    points = np.random.default_rng(0).uniform([-26, -18], [26, 18], (200, 2))
    x, y = points.T
    formula = (
        0.6 * np.sin(0.2 * x) * np.cos(0.2 * y)
        + 0.1 * x * np.cos(0.3 * y)
        + 0.2 * np.sin(0.5 * x) * np.cos(0.7 * y)
    )
    assert ray_heights(ground, points) == pytest.approx(0.4 * formula, abs=0.01)
    assert ray_heights(ground, points) == pytest.approx(ground.height(x, y), abs=1e-6)


def test_hills_follow_their_seed_and_slope():
    a, again, b = (terrain.hills([40, 30], seed, slope=0.2) for seed in (1, 1, 2))
    assert np.array_equal(a.heights, again.heights) and not np.allclose(a.heights, b.heights)
    assert np.hypot(*np.gradient(a.heights, 0.5)).max() == pytest.approx(0.2)


def csv_text(delimiter=",", decimal=".", ending="\n"):
    return "".join(
        delimiter.join(f"{v}".replace(".", decimal) for v in row) + ending for row in MAP
    )


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", lambda path: np.save(path, MAP)),
        ("a.png", lambda path: Image.fromarray((255 * MAP).round().astype("u1")).save(path)),
        ("a.PNG", lambda path: Image.fromarray((65535 * MAP).round().astype("u2")).save(path)),
        (
            "a.png",
            lambda path: (
                Image.fromarray((255 * MAP).round().astype("u1")).convert("RGBA").save(path)
            ),
        ),
        ("a.csv", lambda path: path.write_text(csv_text())),
        ("a.csv", lambda path: path.write_text("# metres\n" + csv_text("  "))),
        ("a.csv", lambda path: path.write_bytes(csv_text(";", ",", ";\r\n").encode("utf-8-sig"))),
        (
            "a.csv",
            lambda path: path.write_bytes(csv_text("\t", ending="\r\n\r\n").encode("utf-16")),
        ),
    ],
)
def test_a_height_map_lies_north_up_at_its_stated_size(name, write):
    write(Path(name))
    ground = height_map(Path, name, [30, 10], scale=2)
    points = [(x, y) for y in (4.9999, 0, -4.9999) for x in (-14.9999, -5, 5, 14.9999)]
    assert ray_heights(ground, points) == pytest.approx(2 * MAP.ravel(), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", b"x,y\n1,2\n3,4\n", "line 1: 'x' is not a height"),
        ("a.csv", b"0,1,2\n1,2,1\n3,4,1\n", "column numbers"),
        ("a.csv", b"1,2\n3,4,5\n", "line 2 has 3 heights"),
        ("a.csv", b"1,2\nnan,4\n", "row 2, column 1"),
        ("a.csv", b"#DIV/0!,2\n1,2\n3,4\n", "line 1: '#DIV/0!'"),
        ("a.csv", b'1,2\n"1,200",4\n', "thousands or a decimal"),
        ("a.csv", b"", "at least 2 by 2"),
        ("a.csv", b"1,2\n,\n3,4\n", "line 2 is a row with no heights"),
        ("a.csv", b"1,5;2\n1.200;4\n", "thousands or a decimal"),
        ("a.csv", b"1,2\n-3e38,4\n", "row 2, column 1"),
        ("a.csv", b"PK\x03\x04", "office document"),
        ("a.npy", b"not numpy", "not a plain NPY"),
        ("a.png", b"not a picture", "not a readable PNG"),
        ("a.tif", b"", ".png, .npy or .csv"),
    ],
)
def test_bad_height_maps(name, content, words):
    Path(name).write_bytes(content)
    with pytest.raises(zocbf.InputError, match=words):
        height_map(Path, name, [1, 1], scale=1)


def read(text, **keys):
    Path("a.csv").write_text(text)
    return height_map(Path, "a.csv", [1, 1], **keys).heights[::-1]


TALL = np.vstack([MAP, MAP + 0.3])
ROWS = [",".join(map(str, row)) for row in TALL]
NUMBERED = [f"{i},{row}" for i, row in enumerate(ROWS)]


@pytest.mark.parametrize(
    ("lines", "keys", "warning"),
    [
        ([",0,1,2,3", *NUMBERED], {}, ""),
        (NUMBERED, {}, "skipped as labels"),
        (["1,2,3,4", *ROWS], {}, "skipped as labels"),
        (["0,0,1,2,3", *NUMBERED], {}, "skipped as labels"),
        (["y,a,b,c,d", *NUMBERED], {"header": True, "row_labels": True}, ""),
        ([f",{row}" for row in ROWS], {}, "empty columns"),
        ([f"{row}," for row in ROWS], {}, "ends with an empty column"),
        ([*ROWS, ",,,"], {}, "line 7 is a row with no heights"),
        ([row.replace(",", " ").replace(".", ",") for row in ROWS], {}, ""),
        ([row.replace(",", "|") for row in ROWS], {}, ""),
    ],
)
def test_labels_and_padding_are_not_heights(caplog, lines, keys, warning):
    assert np.array_equal(read("\n".join(lines), **keys), TALL)
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


@pytest.mark.parametrize(
    ("text", "keys", "warning"),
    [
        ("0,1,2,3\n0,1,2,3", {}, ""),
        ("1,2,3,4\n.5,.1,.7,.2\n.1,.1,.1,.3", {"header": False}, ""),
        ("10,20,30,40\n5,1,7,2", {}, "read as heights"),
        ("0,0,5\n0,1,5\n1,0,5\n1,1,6", {}, "x, y, z points"),
        ("1,-9999\n2,3", {}, "marks a gap"),
    ],
)
def test_what_may_be_heights_is_kept(caplog, text, keys, warning):
    assert np.array_equal(read(text, **keys), np.loadtxt(text.split("\n"), delimiter=","))
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


@pytest.mark.parametrize(("columns", "rows"), [(3000, 3000), (9_000_000, 1), (2, 3_000_000)])
def test_an_oversized_table_is_refused_unparsed(columns, rows):
    start = time.process_time()
    with pytest.raises(zocbf.InputError, match="limit"):
        read(("0," * (columns - 1) + "0\n") * rows)
    assert time.process_time() - start < 2


@pytest.mark.parametrize(("kind", "greys", "alphas"), [(4, 1, 1), (2, 3, 0), (6, 3, 1)])
def test_a_16_bit_png_keeps_its_low_bytes(kind, greys, alphas):
    grey = 30000 + 70 * np.arange(12).reshape(3, 4)
    pixels = np.dstack([grey] * greys + [np.full_like(grey, 65535)] * alphas).astype(">u2")
    rows = np.frombuffer(pixels.tobytes(), "u1").reshape(3, -1)
    # PNG's "up" filter, which stores each row's difference from the last.
    stored = b"".join(b"\2" + row.tobytes() for row in np.diff(rows, axis=0, prepend=np.uint8(0)))
    head = struct.pack(">IIBBBBB", 4, 3, 16, kind, 0, 0, 0)
    chunks = (b"IHDR" + head, b"IDAT" + zlib.compress(stored), b"IEND")
    Path("a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + b"".join(struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    )
    assert height_map(Path, "a.png", [1, 1], scale=65535).heights[::-1] == pytest.approx(grey)


def test_a_transparent_grey_is_no_height():
    Image.fromarray(np.array([[1, 2], [700, 4]], "u2")).save("a.png", transparency=700)
    with pytest.raises(zocbf.InputError, match="row 2, column 1 has no height"):
        height_map(Path, "a.png", [1, 1], scale=1)
