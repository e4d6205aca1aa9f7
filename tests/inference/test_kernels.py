"""The small kernels of the posterior agree with numpy."""

import numpy as np
import pytest

from shadowgram.inference.distinct import distinct
from shadowgram.inference.quadrature import quick_exp


@pytest.mark.parametrize("size", [0, 1, 5000])
@pytest.mark.parametrize("step", [2**32, 0.125])
def test_distinct_finds_what_unique_does(size, step):
    values = np.random.default_rng(0).integers(-700, 700, size) * step
    first, which = distinct(values)
    assert first.tolist() == sorted(np.unique(values, return_index=True)[1])
    assert (values[first][which] == values).all()


def test_quick_exp_keeps_seven_digits_of_a_sum_that_holds_1():
    x = np.r_[-np.inf, np.linspace(-100, 2, 2000)]
    assert [quick_exp.py_func(each) for each in x] == pytest.approx(np.exp(x), rel=1e-7, abs=1e-7)
