import numpy as np
import pytest
from matplotlib.figure import Figure

import aldi_jax as aj

from .problems import key, linear_problem


@pytest.fixture
def ax():
    return Figure().subplots()


def test_bands(ax):
    fields = np.linspace(0, 1, 101).reshape(1, 101, 1) + np.arange(3)
    assert aj.plot.bands(fields, [5, 6, 7], truth=[9, 9, 9], ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[5, 0.5], [6, 1.5], [7, 2.5]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(2.95)
    with pytest.raises(ValueError, match="`x` has shape"):
        aj.plot.bands(fields, [1, 2], ax=ax)


def test_traces(ax):
    result = aj.infer(key(), linear_problem())
    assert aj.plot.traces(result, "u[2]", max_chains=3, ax=ax) is ax
    assert len(ax.lines) == 4
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.draws[:, 1, 2])
    with pytest.raises(ValueError, match="`quantity`"):
        aj.plot.traces(result, 3, ax=ax)


def test_convergence_ends_at_the_summarys_ess(ax):
    result = aj.infer(key(), linear_problem())
    assert aj.plot.convergence(result, ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(result.summary().columns["ess_bulk"].min())
