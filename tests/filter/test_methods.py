import functools
import logging
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import ROOT, closed_loop, data_at, double_integrator, from_xml, read_json, wall

import zocbf_mujoco as zocbf
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.filter import methods
from zocbf_mujoco.predictors.runge_kutta import runge_kutta
from zocbf_mujoco.scenario.loader import load_scenario

PAPER = {"period": 0.1, "gamma": 0.1, "delta": 0.01, "limits": (-10, 10)}
RAIL = zocbf.System(lambda x: x[:, ::-1] * [1, 0], lambda x: np.array([[0.0], [1.0]]), 2)
PENDULUM = zocbf.System(
    lambda x: np.column_stack([x[:, 1], 9 * np.sin(x[:, 0])]),
    lambda x: np.stack([0 * x[:, :1], 1 + x[:, :1] ** 2], axis=1),
    2,
)
H = {"wall": lambda x, u: 10 - x[:, 0], "corridor": lambda x, u: 10 - x[:, 0] ** 2}
# (p, v) at 5 s and at 15 s, and the first period with an input.
ZOCBF = {"wall": (9.2375, 0.6974, 9.9, 0, 40), "corridor": (3.1321, 0.0142, 3.1464, 0, 9)}
HOCBF = {"wall": (8.9266, 0.8022, 9.9997, 0.0003, 31), "corridor": (3.0939, 0.0553, 3.1623, 0, 1)}
CASES = [(m, b) for m in ("rollout", "quadratic", "rk2", "rk3", "rk4", "hocbf") for b in H]
TUMBLER = """
<mujoco><option timestep="0.001" integrator="RK4"/><worldbody><body><freejoint/>
  <geom type="box" size="0.1 0.2 0.3" mass="2"/><site name="tip" pos="0 0.2 0.3"/></body>
  </worldbody><actuator>
  <general site="tip" dyntype="filter" dynprm="0.1" gear="0 0 1 0 0 0" ctrlrange="-50 50"/>
  <motor site="tip" gear="0 0 0 1 0 0" ctrlrange="-5 5"/></actuator></mujoco>"""


def on_the_exact_rail(safety, start=(0.0, 2.0), nominal=0.0, periods=150):
    states, inputs = [start], []
    for _ in range(periods):
        p, v = states[-1]
        inputs.append(u := nominal if safety is None else safety.filter([p, v], nominal).u[0])
        states.append((p + 0.1 * v + 0.005 * u, v + 0.1 * u))
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize("plant", ["equations", "mjcf"])
@pytest.mark.parametrize(("method", "barrier"), [("linear", "wall"), *CASES])
def test_the_papers_first_table(method, barrier, plant):
    if plant == "equations":
        states, u = on_the_exact_rail(zocbf.SafetyFilter(RAIL, H[barrier], method=method, **PAPER))
    else:
        model = double_integrator()
        safety = zocbf.SafetyFilter(
            model, lambda x, u: H[barrier](x.qpos, u), method=method, **PAPER
        )
        run = closed_loop(model, data_at(model, 0, 2), 0.0, 150, safety.substeps, safety)
        states, u = run.states, run.u[:, 0]
    *expected, first = (HOCBF if method == "hocbf" else ZOCBF)[barrier]
    assert states[[50, 150]].ravel() == pytest.approx(expected, abs=1e-3)
    assert np.flatnonzero(abs(u) > 1e-3)[0] == first
    if method != "hocbf":
        assert u[first] == pytest.approx({"wall": -2.0, "corridor": -4.728}[barrier], abs=1e-3)
    assert H[barrier](states, u).min() >= 0 > H[barrier](on_the_exact_rail(None)[0], u).min()


@functools.cache
def rollover(method, intersample=False):
    settings = {"filter.method": method or "rk4", "filter.intersample": intersample}
    return run_episode(load_scenario("paper-rollover", settings), filtered=method is not None)


@pytest.mark.parametrize(
    ("method", "tolerance", "expected"),
    [
        (None, 0.01, (-1.167, -3.099, 1.222, 18.481, -6.405, -1.111)),
        ("rk4", 0.1, (-0.946, -3.245, 1.317, 18.047, -6.450, -1.198)),
        ("rollout", 0.3, (-0.946, -3.245, 1.317, 18.047, -6.450, -1.198)),
    ],
)
def test_the_papers_second_table(method, tolerance, expected):
    run = rollover(method)
    assert run.trace["state"][0] == pytest.approx((-20, 9.082, -1.004), abs=1e-3)
    assert [*run.trace["state"][1000], *run.final["state"]] == pytest.approx(
        expected, abs=tolerance
    )
    if method is None:
        assert run.trace["h"].min() == pytest.approx(-0.1169, abs=1e-4)
        assert (run.trace["h"] < 0).mean() == pytest.approx(0.174, abs=1e-3)
    elif method == "rk4":
        assert run.trace["h"].min() == pytest.approx(-0.0012, abs=1e-4)
        assert run.trace["intervened"].mean() == pytest.approx(0.42, abs=0.01)


@pytest.mark.parametrize("method", ["rk4", "rollout"])
def test_the_check_between_samples_removes_the_authors_dip(method):
    assert rollover(method, intersample=True).min_h >= 0 > rollover(None).min_h


@given(angle=st.floats(-0.6, 0.6), rate=st.floats(-1, 1), nominal=st.floats(-30, 30))
def test_euler_with_first_order_h_is_the_conventional_cbf(angle, rate, nominal):
    euler = methods.METHODS["linear"]._replace(order=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(methods.METHODS, "euler", euler)
        safety = zocbf.SafetyFilter(
            PENDULUM,
            lambda x, u: 4 - x[:, 0] ** 2 - (x[:, 1] + 1.2) ** 2,
            period=0.1,
            gamma=0.2,
            limits=(-1e3, 1e3),
            intersample=False,
            method="euler",
        )
    h, gradient = 4 - angle**2 - (rate + 1.2) ** 2, -2 * np.array([angle, rate + 1.2])
    lf, lg = gradient @ [rate, 9 * np.sin(angle)], gradient[1] * (1 + angle**2)
    expected = min(nominal, -(lf + 0.2 / 0.1 * h) / lg)
    assert safety.filter([angle, rate], nominal).u[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_error_of_one_step_falls_as_t_to_the_order_plus_one(order):
    x, u = np.array([[0.5]]), np.zeros((1, 1))
    errors = [
        abs(runge_kutta(lambda x, u: 1 + x * x, x, u, t, order)[0, 0] - np.tan(t + np.arctan(0.5)))
        for t in (0.01, 0.005)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.15)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("rk4", 1e-5), ("quadratic", 2e-3), ("linear", 2e-2)]
)
def test_a_models_own_dynamics_with_a_free_joint_and_an_activation(method, tolerance):
    model = from_xml(TUMBLER)
    data = data_at(model, qvel=[0.3, 0, -0.5, 2, -3, 1])
    slacks = [
        zocbf.SafetyFilter(model, lambda x, u: x.site("tip").xpos + 5, period=0.02, method=each)
        .filter(data, [40, 3])
        .slack
        for each in ("rollout", method)
    ]
    assert abs(slacks[0] - slacks[1]).max() < tolerance * np.ptp(slacks[0]) * 10


def test_too_low_an_order_names_the_one_needed():
    chain = zocbf.System(lambda x: np.roll(x, -1, 1) * [1, 1, 0], lambda x: np.eye(3)[:, 2:], 3)
    with pytest.raises(zocbf.InputError, match="Use rk3"):
        zocbf.SafetyFilter(chain, H["wall"], method="rk1", **PAPER)
    with pytest.raises(zocbf.InputError, match="Use rk2"):
        zocbf.SafetyFilter(double_integrator(), wall, method="rk1", **PAPER)


def test_upward_curvature_is_left_out_and_reported_once(caplog):
    options = {"outside": lambda x, u: (x[:, 0] - 3) ** 2 - 1}
    linear, quadratic = (
        zocbf.SafetyFilter(RAIL, options, method=m, **PAPER) for m in ("linear", "quadratic")
    )
    with caplog.at_level(logging.WARNING):
        states, u = on_the_exact_rail(quadratic, (0.0, 1.0), periods=40)
    assert u == pytest.approx(on_the_exact_rail(linear, (0.0, 1.0), periods=40)[1], abs=1e-3)
    assert states[:, 0].max() < 2 < on_the_exact_rail(None, (0.0, 1.0), periods=40)[0][-1, 0]
    assert [r.getMessage()[:22] for r in caplog.records] == ["outside is not concave"]


@pytest.mark.parametrize("answer", [5.0, np.nan])
def test_a_solvers_wrong_answer_is_never_passed_on(monkeypatch, answer):
    wrong = scipy.optimize.OptimizeResult(x=np.array([answer]), success=True)
    monkeypatch.setattr(scipy.optimize, "minimize", lambda *args, **options: wrong)
    safety = zocbf.SafetyFilter(RAIL, H["wall"], method="rk4", **PAPER)
    decision = safety.filter([9, 1], 0)
    assert decision.status == "corrected" and -2.01 < decision.u[0] <= -2
    assert safety.filter([9, 5], 0).status == "infeasible"


@pytest.mark.parametrize("method", ["linear", "quadratic", "rk4", "hocbf"])
def test_with_no_admissible_input_every_method_says_so_and_brakes(method):
    decision = zocbf.SafetyFilter(RAIL, H["wall"], method=method, **PAPER).filter([9, 20], 3)
    assert (decision.status, decision.u[0]) == ("infeasible", pytest.approx(-10))


@given(depth=st.floats(0.01, 1), delta=st.floats(0.005, 0.05))
def test_theorem_1_with_a_nonlinear_gamma(depth, delta):
    point = zocbf.System(lambda x: 0 * x, lambda x: np.ones((1, 1)), 1, substeps=1)

    def gamma(s):
        return 0.3 * np.tanh(s) ** 3

    safety = zocbf.SafetyFilter(
        point, lambda x, u: x[:, 0], period=0.1, gamma=gamma, delta=delta, limits=(-9, 9)
    )
    h, periods = -depth, 0
    while h < 0:
        after = h + 0.1 * safety.filter([h], -1).u[0]
        assert after == pytest.approx(h - gamma(h) + delta, abs=1e-3) and after - h >= delta
        h, periods = after, periods + 1
    assert periods <= np.ceil(depth / delta)


def test_an_estimated_margin_covers_a_wrong_model():
    weak = zocbf.System(lambda x: x[:, ::-1] * [0.8, 0], RAIL.g, 2)
    options = PAPER | {"delta": 0.0, "gamma": 1.0, "lookahead": 3}
    bare = zocbf.SafetyFilter(weak, {"wall": H["wall"]}, **options)
    estimate = zocbf.estimate_margin(bare, RAIL, ([0, -2], [10, 2]))
    assert estimate.values["wall"] == pytest.approx(0.2 * (0.1 * 2 + 0.005 * 10), rel=0.01)
    assert "sampled estimate" in str(estimate)
    for margin in (estimate.values, lambda u: 0.04 + 0.001 * abs(u[:, 0])):
        covered = zocbf.SafetyFilter(weak, {"wall": H["wall"]}, margin=margin, **options)
        assert on_the_exact_rail(covered, periods=70)[0][:, 0].max() <= 10
    assert on_the_exact_rail(bare, periods=70)[0][:, 0].max() > 10


def test_lemma_1s_delta_against_its_closed_form():
    exact, region = 2 * 3 * np.hypot(2, 10) * 0.1, ([-3, -2], [3, 2])
    for model, h in (
        (RAIL, H["corridor"]),
        (double_integrator(), lambda x, u: 10 - x.qpos[:, 0] ** 2),
    ):
        estimate = zocbf.estimate_delta(zocbf.SafetyFilter(model, {"h": h}, **PAPER), region)
        assert 0.99 * exact < estimate.values["h"] <= exact


def test_the_learned_model_example():
    least = runpy.run_path(str(ROOT / "examples/learned_model.py"))["least"]
    assert least["filtered"] >= 0 > least["unfiltered"]


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (RAIL, {"limits": None}, "needs limits"),
        (RAIL, {"limits": ([0, 0], [1, 1])}, "g must return shape"),
        (zocbf.System(lambda x: x[5], RAIL.g, 2), {}, "f raised IndexError"),
        (RAIL, {"method": "rk5"}, "unknown method"),
        (RAIL, {"method": "linear", "lookahead": 2}, "one period only"),
        (zocbf.DiscreteSystem(lambda x, u: x + u, 2), {"method": "rk4"}, "needs ẋ"),
    ],
)
def test_bad_systems(system, options, words):
    with pytest.raises(zocbf.InputError, match=words):
        zocbf.SafetyFilter(system, H["wall"], **PAPER | options)


def test_the_users_equations_in_a_scenario_and_a_verification(zocbf_cli):
    Path("rail.py").write_text(
        "def f(x): return x[:, ::-1] * [1, 0]\ndef g(x): return [[0], [1]]\n"
        "def wall(x, u): return 10 - x[:, 0]\ndef push(system, data): return 2 - data.state[1]\n"
    )
    Path("s.toml").write_text(
        "duration = 3.0\nsystem = {f = 'rail.py:f', g = 'rail.py:g'}\nstart.state = [7.0, 2.0]\n"
        "controller.use = 'rail.py:push'\nbarriers.wall.use = 'rail.py:wall'\n"
        "filter = {period = 0.1, limits = {low = -10, high = 10}}\n"
        "randomize.'start.state[0]' = [6, 7]\n"
    )
    assert zocbf_cli("run", "s.toml", "--method", "linear", "--out", "o")[0] == 0
    assert read_json("o/unfiltered/summary.json")["final_state"] == pytest.approx([13, 2])
    assert zocbf.load_recording("o").qpos[0].tolist() == [7, 2]
    assert "no model to draw" in zocbf_cli("view", "o")[2]
    summary = zocbf.verify("s.toml", "v", episodes=3)
    assert (summary["failures"], summary["unfiltered"]["failures"]) == (0, 3)


def test_compare_and_figures(zocbf_cli):
    status, out, _ = zocbf_cli("compare", "double-integrator-wall", "--set=duration=6.0", "--out=c")
    assert status == 0 and "rk1 was left out" in out
    rows = [line.split(",")[:2] for line in Path("c/methods.csv").read_text().split()[1:]]
    assert rows[0] == ["unfiltered", "NO"] and [safe for _, safe in rows[1:]] == ["yes"] * 7
    assert zocbf_cli("figures", "--out=c", "--force")[0] == 0
    assert len([Image.open(path) for path in Path("c").glob("*.png")]) == 4
