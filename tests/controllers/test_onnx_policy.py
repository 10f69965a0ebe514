import multiprocessing
import pickle
import subprocess
import sys

import mujoco
import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from support import ROOT

import zocbf_mujoco as zocbf
from zocbf_mujoco.controllers.onnx_graph import Graph

node = helper.make_node
CART = mujoco.MjModel.from_xml_path(str(ROOT / "models/double_integrator.xml"))


def save(path, nodes, inputs, outputs, weights, **options):
    def declared(shapes):
        return [
            helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)
            for name, shape in shapes.items()
        ]

    tensors = [numpy_helper.from_array(values, name) for name, values in weights.items()]
    graph = helper.make_graph(nodes, "policy", declared(inputs), declared(outputs), tensors)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    onnx.save(onnx.shape_inference.infer_shapes(model), path, **options)
    return path


def network(path, first=None, batch=(1,), **options):
    """Two layers, from 40 numbers to 12. `first` is a node from `obs` to `x`."""
    random = np.random.default_rng(0)
    weights = {
        "a": random.normal(0, 0.2, (40, 128)).astype("f"),
        "b": random.normal(0, 0.1, (128, 12)).astype("f"),
        "one_row": np.array([1, -1]),
    }
    nodes = [
        first or node("Identity", ["obs"], ["x"]),
        node("MatMul", ["x", "a"], ["y"]),
        node("Tanh", ["y"], ["z"]),
        node("MatMul", ["z", "b"], ["action"]),
    ]
    return save(path, nodes, {"obs": [*batch, 40]}, {"action": [*batch, 12]}, weights, **options)


@pytest.fixture
def servo(tmp_path):
    """action = 2 (command − speed) + 0.1 · the last action."""
    weights = {"w": np.array([[2.0], [-2.0], [0.1]], "f")}
    nodes = [node("MatMul", ["obs", "w"], ["action"])]
    return save(tmp_path / "servo.onnx", nodes, {"obs": [1, 3]}, {"action": [1, 1]}, weights)


def observe(x, u, memory):
    return np.hstack([u, x.qvel, memory])


def wall(x, u):
    return 1.0 - x.qpos[:, 0]


def cart_filter(inner, barrier=wall):
    return zocbf.SafetyFilter(
        CART,
        barrier,
        period=0.1,
        gamma=0.2,
        inner=inner,
        limits=(-2, 2),
        threads=1,
    )


def drive(safety, periods=20):
    data, positions = mujoco.MjData(CART), []
    for _ in range(periods):
        decision = safety.filter(data, [2.0])
        assert not decision.prediction_error.any()
        safety.step(data, decision)
        positions.append(data.qpos[0])
    return positions


def test_a_policy_is_filtered_and_predicted_exactly(servo):
    inner = zocbf.onnx_policy(servo, observe, period=0.02, scale=3.0)
    unfiltered = drive(cart_filter(inner, lambda x, u: wall(x, u) + 1e3))
    assert 0.9 < max(drive(cart_filter(inner))) <= 1.0 < max(unfiltered)


def test_the_action_becomes_ctrl_and_memory(servo):
    inner = zocbf.onnx_policy(servo, observe, period=0.1, scale=3.0, offset=[0.5], memory=[1.0])
    safety, data = cart_filter(inner), mujoco.MjData(CART)
    decision = safety.filter(data, [0.25])
    safety.step(data, decision)
    np.testing.assert_allclose([*decision.ctrl, *safety.memory], [2.3, 0.6], rtol=1e-6)


def test_a_recurrent_graph_has_its_state_in_the_memory(tmp_path):
    nodes = [node("Add", ["obs", "state"], ["next"]), node("Neg", ["next"], ["action"])]
    one = [1, 1]
    file = save(
        tmp_path / "p.onnx", nodes, {"obs": one, "state": one}, {"action": one, "next": one}, {}
    )
    options = {
        "period": 0.05,
        "memory": [0.0],
        "act": lambda x, u, m, out: (out["action"], out["next"]),
    }
    inner = zocbf.onnx_policy(file, lambda x, u, memory: {"obs": u, "state": memory}, **options)
    safety, data = cart_filter(inner), mujoco.MjData(CART)
    safety.step(data, safety.filter(data, [0.25]))
    assert (data.ctrl[0], safety.memory[0]) == (-0.5, 0.5)
    with pytest.raises(zocbf.InputError, match=r"\['obs', 'state'\], but observe gave \['obs'\]"):
        cart_filter(zocbf.onnx_policy(file, lambda x, u, memory: u, **options))
    with pytest.raises(zocbf.InputError, match="Say with `act`"):
        zocbf.onnx_policy(file, observe, period=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch": ("n",)},
        {"batch": ()},
        {"first": node("Reshape", ["obs", "one_row"], ["x"])},
        {"first": node("LpNormalization", ["obs"], ["x"], axis=0)},
        {"save_as_external_data": True, "location": "weights.data"},
    ],
    ids=["fixed at 1", "free", "no batch axis", "1 in a Reshape", "mixes rows", "external weights"],
)
def test_a_row_has_the_same_bits_at_every_batch_size(tmp_path, options):
    graph = Graph(network(tmp_path / "p.onnx", **options))
    obs = np.random.default_rng(1).normal(size=(70, 40))
    alone = np.vstack([graph({"obs": row[None]}, 1)["action"] for row in obs])
    assert alone.shape == (70, 12) and len(np.unique(alone[:, 0])) == 70
    for rows in (2, 3, 7, 16, 70):
        # Rows that are alike come first, as in a filter's rollouts.
        graph({"obs": obs[[0] * rows]}, rows)
        np.testing.assert_array_equal(graph({"obs": obs[-rows:]}, rows)["action"], alone[-rows:])


def test_a_graph_fixed_at_one_row_runs_once_for_a_batch(tmp_path, monkeypatch):
    nodes, shape = [node("Neg", ["obs"], ["y"]), node("Abs", ["y"], ["action"])], [1, 2]
    graph = Graph(save(tmp_path / "p.onnx", nodes, {"obs": shape}, {"action": shape}, {}))
    graph({"obs": np.zeros((5, 2))}, 5)
    monkeypatch.delattr(Graph, "_alone")
    assert graph({"obs": np.full((5, 2), -3)}, 5)["action"].tolist() == [[3, 3]] * 5


def test_an_observation_that_is_not_finite_gives_no_action(tmp_path):
    graph = Graph(network(tmp_path / "p.onnx", node("Sign", ["obs"], ["x"])))
    obs = np.ones((3, 40))
    obs[0, 0], obs[2, 5] = np.nan, np.inf
    assert np.isnan(graph({"obs": obs}, 3)["action"]).all(axis=1).tolist() == [True, False, True]


def test_a_wrong_shape_is_reported_with_both_shapes(servo, tmp_path):
    with pytest.raises(zocbf.InputError, match=r"shape \(\d+, 3\).* gave shape \(\d+, 1\)"):
        cart_filter(zocbf.onnx_policy(servo, lambda x, u, memory: u, period=0.1))
    wide = network(tmp_path / "wide.onnx")
    with pytest.raises(zocbf.InputError, match=r"shape \(\d+, 12\).* have \(\d+, 1\)"):
        cart_filter(zocbf.onnx_policy(wide, lambda x, u, memory: u.repeat(40, 1), period=0.1))
    with pytest.raises(zocbf.InputError, match=r"offset must be 12 .* shape \(2,\)"):
        zocbf.onnx_policy(wide, observe, period=0.1, offset=[0, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read"),
        (b"", "damaged"),
        (b"version https://git-lfs", "damaged"),
        (60, "damaged"),
    ],
)
def test_a_missing_or_damaged_file_is_named(servo, content, message):
    file = servo.with_name("bad.onnx")
    if content is not None:
        file.write_bytes(servo.read_bytes()[:content] if isinstance(content, int) else content)
    with pytest.raises(zocbf.InputError, match=message) as caught:
        zocbf.onnx_policy(file, observe, period=0.1)
    assert "bad.onnx" in str(caught.value)


def test_a_policy_that_samples_is_refused(tmp_path):
    file = network(tmp_path / "p.onnx", node("RandomNormalLike", ["obs"], ["x"]))
    with pytest.raises(zocbf.InputError, match="different actions for the same observation"):
        zocbf.onnx_policy(file, observe, period=0.1)


def test_it_pickles_without_its_file(servo):
    safety = cart_filter(zocbf.onnx_policy(servo, observe, period=0.05))
    pickled = pickle.dumps(safety)
    servo.unlink()
    assert drive(pickle.loads(pickled), 5) == drive(safety, 5)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_it_survives_a_fork(servo):
    safety = cart_filter(zocbf.onnx_policy(servo, observe, period=0.05))
    expected = drive(safety, 5)
    safety.reset()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(drive(safety, 5) != expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("module", ["onnx", "onnxruntime"])
def test_the_missing_extra_is_named(servo, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[onnx\]"'):
        zocbf.onnx_policy(servo, observe, period=0.1)


def test_importing_the_package_loads_no_onnx():
    code = "import sys, zocbf_mujoco; sys.exit(bool({'onnx', 'onnxruntime'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
