"""Fit a small network to a pendulum's steps, then filter with it and an estimated margin."""

import numpy as np

import zocbf_mujoco as zocbf

PERIOD, LIMITS = 0.05, (-20.0, 20.0)
REGION = [-1.0, -3.0], [1.0, 3.0]  # angle from upright, and its rate


def plant(x, u):
    """The real pendulum. The filter never sees these equations."""
    angle, rate = x.T
    for _ in range(20):
        rate = rate + PERIOD / 20 * (9.81 * np.sin(angle) + u[:, 0])
        angle = angle + PERIOD / 20 * rate
    return np.column_stack([angle, rate])


def fit(random):
    """One hidden layer of fixed random weights, and least squares for the output layer."""
    x, u = random.uniform(*REGION, (2000, 2)), random.uniform(*LIMITS, (2000, 1))
    weights, biases = random.normal(size=(3, 40)) * [[0.7], [0.2], [0.03]], random.normal(size=40)

    def hidden(x, u):
        return np.tanh(np.hstack([x, u]) @ weights + biases)

    output = np.linalg.lstsq(hidden(x, u), plant(x, u) - x, rcond=None)[0]
    return lambda x, u: x + hidden(x, u) @ output


def lean(x, u):
    return 0.5 - x[:, 0] - 0.2 * x[:, 1]


learned = zocbf.DiscreteSystem(fit(np.random.default_rng(0)), states=2)
options = {"period": PERIOD, "gamma": 0.2, "limits": LIMITS}
margin = zocbf.estimate_margin(
    zocbf.SafetyFilter(learned, lean, **options), zocbf.DiscreteSystem(plant, states=2), REGION
)
print("margin:", margin)
safety = zocbf.SafetyFilter(learned, lean, margin=margin.values, **options)

least = {}
for name in ("unfiltered", "filtered"):
    x, least[name] = np.zeros((1, 2)), np.inf
    for _ in range(100):
        u = safety.filter(x[0], [2.0]).u if name == "filtered" else np.array([2.0])
        x = plant(x, u[None])
        least[name] = min(least[name], lean(x, u)[0])
    print(f"{name}: min h = {least[name]:.4g}")
