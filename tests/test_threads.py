from contextlib import nullcontext

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gamformula as gf


def counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("fails", [False, True])
def test_a_narrow_fit_runs_on_one_thread_and_gives_the_others_back(fails):
    seen = set()

    def variance(mu):
        seen.update(counts())
        if fails:
            raise KeyboardInterrupt
        return np.ones_like(mu)

    family = gf.Family("plain", "log", variance=variance, deviance=lambda y, mu: (y - mu) ** 2)
    cars = gf.datasets.load("mtcars")
    with threadpool_limits(2, "blas"):
        if counts() != {2}:
            pytest.skip("This BLAS has no threads to limit.")
        with pytest.raises(KeyboardInterrupt) if fails else nullcontext():
            gf.glm(
                "mpg ~ wt",
                cars.loc[cars.index.repeat(100)],
                family=family,
            )
        assert counts() == {2}
    assert seen == {1}
