from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gamformula as gf


def counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_a_narrow_fit_runs_on_one_thread_and_gives_the_others_back():
    seen = set()

    def variance(mu):
        seen.update(counts())
        return np.ones_like(mu)

    family = gf.Family("plain", "log", variance=variance, deviance=lambda y, mu: (y - mu) ** 2)
    cars = gf.datasets.load("mtcars")
    with threadpool_limits(2, "blas"):
        if counts() != {2}:
            pytest.skip("This BLAS has no threads to limit.")
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _: gf.glm("mpg ~ wt", cars, family=family), range(3)))
        with pytest.raises(gf.GamformulaError):
            gf.glm("mpg ~ wt", cars, algorithm="local", family="poisson", start=[1])
        assert counts() == {2}
    assert 1 in seen
