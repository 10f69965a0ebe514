import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from logged import ARM, DRONE, pushed_cart, read, write_csv
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from zocbf_mujoco import InputError

TIME = np.arange(12) / 10
HEADER = "time,slide_pos,slide_vel,u_force"
ROWS = [f"{t:.1f},{t + t * t:.2f},{1 + 2 * t:.1f},2" for t in TIME]


def saved(*lines):
    Path("log.csv").write_text("\n".join(lines) + "\n", "utf-8")
    return "log.csv"


def assert_is_pushed_cart(log, time=TIME, atol=1e-6):
    assert_allclose(log.time, time, atol=atol)
    assert_allclose(log.qpos[:, 0], time + time**2, atol=atol)
    assert_allclose(log.qvel[:, 0], 1 + 2 * time, atol=atol)
    assert_array_equal(log.sent, 2.0)


@given(
    separator=st.sampled_from([",", ", ", ";", "\t", "|", " ", "   "]),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Essai n° 3 à 12:30\n\n", "# time, by lab 2\n", "rate,10\n"]),
    order=st.permutations(range(4)),
    flags=st.tuples(*[st.booleans()] * 3),
)
def test_every_way_of_saving_gives_the_same_log(
    separator, decimal, encoding, ending, title, order, flags
):
    has_units, is_quoted, is_trailing = flags
    rows = [row.split(",") for row in (HEADER, *["[s],[m],[m/s],[N]"] * has_units, *ROWS)]
    quote = '"' if is_quoted or decimal in separator else ""
    lines = [
        separator.join(quote + row[i].replace(".", decimal) + quote for i in order)
        + separator * is_trailing
        for row in rows
    ]
    lines.insert(6, "# paused, 5 s")
    Path("log.csv").write_bytes((title + "\n".join(lines)).replace("\n", ending).encode(encoding))
    assert_is_pushed_cart(read("log.csv"))


@pytest.mark.parametrize(
    "lines",
    [
        ["# " + HEADER, *ROWS],
        ["# " + HEADER, *(row.replace(",", " ") for row in ROWS)],
        ["Time (s) Slide (m) slide/vel [m/s] force", *(row.replace(",", " ") for row in ROWS)],
        ["t,qpos[0],qvel[0],u[0]", *ROWS],
        ["," + HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS))],
        [HEADER + ",note", ROWS[0] + ',"a; b,\nc"', *ROWS[1:]],
        [HEADER, *ROWS[:5], HEADER, *ROWS[5:]],
        [HEADER, *ROWS[:3], "0.3,9,9,9", *ROWS[3:]],
    ],
    ids=["numpy", "mixed", "spaces", "indices", "pandas", "note", "restart", "repeated stamp"],
)
def test_other_layouts(lines, caplog):
    assert_is_pushed_cart(read(saved(*lines)))
    assert not caplog.text


@pytest.mark.parametrize("last", ["1.2,2.6", "Total,1,2,3"])
def test_a_cut_last_row_or_a_footer_is_left_out_with_a_warning(last, caplog):
    assert_is_pushed_cart(read(saved(HEADER, *ROWS, last)))
    assert "line 14" in caplog.text


def stamp(i, form):
    start = datetime.datetime(2024, 12, 31, 23, 59, 59, 500_000)
    return (start + datetime.timedelta(seconds=i / 10)).strftime(form)


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("time_ms", lambda i: 100 * i),
        ("t (µs)", lambda i: 100_000 * i),
        ("time", lambda i: 10**8 * i),
        ("stamp", lambda i: f"{1_750_000_000 + i / 10:.1f}"),
        ("timestamp", lambda i: 1_750_000_000_000 + 100 * i),
        ("%time", lambda i: 1_750_000_000_123_456_789 + 10**8 * i),
        ("time", lambda i: stamp(i, "%Y-%m-%dT%H:%M:%S.%f+01:00")),
        ("time", lambda i: stamp(i, "%Y-%m-%d %H:%M:%S.%f")),
        ("time", lambda i: stamp(i, "%H:%M:%S.%f")),
    ],
)
def test_time_in_other_units_and_as_stamps(name, cell):
    rows = (f"{cell(i)},{row.partition(',')[2]}" for i, row in enumerate(ROWS))
    assert_is_pushed_cart(read(saved(HEADER.replace("time", name), *rows)))


def test_a_time_that_fits_two_units_must_be_stated():
    path = write_csv(pushed_cart(TIME) | {"time": np.arange(12) * 200})
    with pytest.raises(InputError, match=r"column 'time'.* 200 apart.*time_unit"):
        read(path)
    assert read(path, log__time_unit="ms").time[-1] == pytest.approx(2.2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, *ROWS[:3], "0.3,oops,1,2", *ROWS[4:]], r"line 5, column 'slide_pos': 'oops'"),
        ([HEADER, "#DIV/0!,0,1,2", *ROWS[1:]], r"line 2, column 'time': '#DIV/0!'"),
        ([HEADER, "0,a,b,c", *ROWS[1:]], r"line 2, column 'slide_pos': 'a'"),
        ([HEADER, *ROWS[:3], "0.3,1,inf,2", *ROWS[4:]], r"line 5, column 'slide_vel'"),
        ([HEADER, *ROWS[:3], ",1,1,2", *ROWS[4:]], r"line 5, column 'time' has no time"),
        ([HEADER, *ROWS[:3], "0.3,0,39,1,2", *ROWS[4:]], r"line 5 has 5 cell.*decimal comma"),
        ([HEADER + ",volts", "0,1,2,24", *(r + ",24" for r in ROWS[1:])], r"line 2 has 4 cell"),
        ([HEADER, *ROWS, *ROWS], r"line 14, column 'time': the time goes back.*line 13"),
        (["time;slide;force", "0,0;1,5;2", "0,1;1.234;2"], r"line 3, column 'slide'.*thousands"),
        ([HEADER, "03/04/2025 10:00:00,0,1,2"], r"line 2, column 'time'.*one way only"),
        ([HEADER + ",slide_q", *(r + ",1" for r in ROWS)], r"'slide_pos'.*'slide_q'.*both"),
        ([HEADER.replace("pos", "pos (deg)"), *ROWS], r"cannot be in 'deg'. Give it in m"),
        (["time,x,v,u_force", *ROWS], r'position of slide.*\[log\].*"x", "v"'),
        (["time,slide,slide_vel,f", *ROWS], r"no column holds the input force"),
        ([HEADER, *(row[:-1] for row in ROWS)], r"column 'u_force' is blank in every row"),
        ([HEADER, *(f"{i // 9}.0,{i},1,2" for i in range(27))], r"stated|more digits"),
        ([HEADER, ROWS[0]], r"no whole period"),
        ([HEADER, '0,"1,2,3', *ROWS], r"line 2 opens a quote"),
        (ROWS, r"line 1.*no header"),
        ([HEADER], r"no rows of numbers"),
        (["PK\x03\x04"], r"office document"),
    ],
)
def test_what_is_wrong_is_named_with_its_place(lines, message):
    with pytest.raises(InputError, match=rf"^log\.csv.*(?:{message})"):
        read(saved(*lines))


@given(st.lists(st.tuples(st.integers(0, 150), st.binary(max_size=3)), min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused_by_name(edits):
    raw = bytearray("\n".join([HEADER, *ROWS]).encode())
    for place, new in edits:
        raw[place : place + 2] = new
    Path("log.csv").write_bytes(raw)
    try:
        log = read("log.csv")
    except InputError as error:
        assert str(error).startswith("log.csv")
    else:
        assert np.isfinite(np.hstack([log.qpos, log.qvel, log.sent])).all()


def test_the_log_table_names_columns():
    path = saved("when,x (m),v,f", *ROWS)
    names = {"time": "when", "qpos": ["x"], "qvel": ["v"], "u": ["f"]}
    assert_is_pushed_cart(read(path, log=names))
    for change, message in [
        ({"u": ["ff"]}, "unknown column 'ff'. Did you mean 'f'"),
        ({"qpos": ["x", "v"]}, r"names 2 column\(s\), and the robot needs 1"),
        ({"u": ["v"]}, "already holds log.qvel"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path, log=names | change)


def test_units_are_converted_and_an_effort_is_divided_by_the_gear():
    columns = {"time": TIME, "turret (°)": 90.0, "turret_vel_rpm": 30.0, "turret_torque": 6.0}
    log = read(write_csv(columns | {"slide_mm": 250.0, "force": 1.0}), ARM)
    assert_allclose([log.qpos[0], log.qvel[0]], [[np.pi / 2, 0.25], [np.pi, 0]])
    assert_allclose(log.sent[0], [1.5, 1.0])


def test_uneven_rows_with_blanks_are_interpolated_over_many_blocks():
    random = np.random.default_rng(0)
    time = np.append(0, random.uniform(0.005, 0.015, 3500).cumsum())
    columns = pushed_cart(time)
    for name in ("slide_pos", "slide_vel"):
        columns[name][1:-1][random.random(len(time) - 2) < 0.2] = np.nan
    assert_is_pushed_cart(read(write_csv(columns)), np.arange(0, time[-1], 0.1), atol=2e-3)


def test_an_input_is_averaged_over_the_period_and_held_where_it_is_logged_on_change():
    time, force = np.arange(41) / 40, np.full(41, np.nan)
    force[[0, 5]] = 4.0, 8.0
    log = read(write_csv(pushed_cart(time) | {"u_force": force}))
    assert_allclose(log.sent[:, 0], [4, 7, *[8] * 9])


def test_with_a_delay_a_command_acts_late_and_an_effort_at_once():
    columns = {"time": TIME, "slide": 0.0}
    for name, first in (("u_force", 1), ("slide_effort", 0)):
        log = read(write_csv(columns | {name: np.arange(12)}), filter__delay=1)
        assert_allclose(log.time, TIME[first:][:11])
        assert_array_equal(log.applied[:, 0], np.arange(11))
        assert_array_equal(log.sent, log.applied + 1)


def test_a_gap_starts_a_new_stretch_and_velocities_never_span_it(caplog):
    time = np.concatenate([TIME, 5.03 + TIME])
    columns = pushed_cart(time)
    del columns["slide_vel"]
    log = read(write_csv(columns))
    assert_is_pushed_cart(log, time)
    assert np.flatnonzero(log.is_first).tolist() == [0, 12]
    assert "1 gap(s), the first from 1.1 to 5.03 s" in caplog.text


def test_velocities_that_are_all_zero_or_switched_off_come_from_the_positions():
    assert_is_pushed_cart(read(write_csv(pushed_cart(TIME) | {"slide_vel": 0.0})))
    assert_is_pushed_cart(read(write_csv(pushed_cart(TIME) | {"slide_vel": 7.0}), log__qvel=[]))


def test_a_velocity_in_another_unit_is_named_and_noise_at_rest_is_not(caplog):
    time = np.arange(200) / 10
    noise = np.random.default_rng(0).normal(size=(2, 200)) / 100
    read(write_csv(pushed_cart(time) | {"slide_pos": noise[0], "slide_vel": noise[1]}))
    assert not caplog.text
    read(write_csv(pushed_cart(time) | {"slide_vel": 100 + 200 * time}))
    assert "the velocity of slide" in caplog.text


@pytest.mark.parametrize(("speed", "is_logged"), [(7.0, False), (-7.0, True), (40.0, True)])
@pytest.mark.parametrize("low", [0.0, -np.pi])
def test_a_wrapped_angle_is_made_continuous(speed, is_logged, low):
    angle = speed * TIME - 0.1
    columns = pushed_cart(TIME) | {"turret": (angle - low) % (2 * np.pi) + low, "spin": 0.0}
    log = read(write_csv(columns | ({"turret_vel": speed} if is_logged else {})), ARM)
    assert_allclose(log.qpos[:, 0], angle, atol=1e-9)
    assert_allclose(log.qvel[:, 0], speed)


def test_a_limited_hinge_is_moved_into_its_range_and_degrees_are_refused():
    robot = ARM.replace('name="turret"', 'name="turret" range="-2 2"')
    columns = pushed_cart(TIME) | {"spin": 0.0}
    log = read(write_csv(columns | {"turret": (TIME - 1.5) % (2 * np.pi)}), robot)
    assert_allclose(log.qpos[:, 0], TIME - 1.5)
    with pytest.raises(InputError, match=r"turret runs from 0 to 99.*\(deg\)"):
        read(write_csv(columns | {"turret": 90 * TIME}), robot)


def test_a_free_bodys_velocity_comes_from_quaternions_whose_sign_jumps():
    time, spin = np.arange(60) * 0.03, np.array([0.5, -1.0, 2.0])
    tilt = Rotation.from_euler("x", 1.0)
    quaternions = (tilt * Rotation.from_rotvec(np.outer(time, spin))).as_quat(scalar_first=True)
    quaternions[::3] *= -1
    columns = pushed_cart(time) | {"lift": 0.0, "base_x": 2 * time, "base_y": 0.0, "base_z": -time}
    columns |= {f"base_q{axis}": each for axis, each in zip("wxyz", quaternions.T, strict=True)}
    log = read(write_csv(columns), DRONE)
    assert_allclose(log.qvel[:, :6] - [2, 0, -1, *spin], 0, atol=1e-3)
    found = Rotation.from_quat(log.qpos[:, 3:7], scalar_first=True)
    expected = tilt * Rotation.from_rotvec(np.outer(log.time, spin))
    assert (found.inv() * expected).magnitude().max() < 1e-4
    columns["base_qw"][7] = 5.0
    with pytest.raises(InputError, match=r"line 9, column 'base_qw'.*length"):
        read(write_csv(columns), DRONE)
    del columns["base_qz"]
    with pytest.raises(InputError, match="position of base needs 4 columns"):
        read(write_csv(columns), DRONE)
