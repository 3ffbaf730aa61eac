import numba
import numpy as np

from daskrecon.kernels.elementary import exp, log


@numba.njit
def _both(x):
    return np.array([exp(value) for value in x]), np.array([log(abs(value)) for value in x])


def test_exp_and_log_match_float64():
    x = np.concatenate([np.linspace(-79, 79, 20000), 1 + np.linspace(-1e-3, 1e-3, 100)])
    x = x.astype(np.float32)
    exps, logs = _both(x)
    np.testing.assert_allclose(exps, np.exp(x.astype(float)), rtol=3e-7)
    np.testing.assert_allclose(logs, np.log(np.abs(x.astype(float))), rtol=3e-7)


def test_extremes_stay_finite():
    exps, logs = _both(np.array([-1e30, 0, 1e30], np.float32))
    assert 0 < exps[0] < 1e-34 < 1e34 < exps[2] < np.inf
    assert -90 < logs[1] < -85
