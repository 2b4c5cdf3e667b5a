"""Other libraries' conventions, and systems that lack what Linux has."""

import os
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator
from support import fitted, table

import hglmm
from hglmm.runtime import memory, threads
from hglmm.sklearn import EXPECTED_FAILURES, GLMMClassifier, GLMMRegressor


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ x + y"])
def test_the_left_side_only_names_the_target(formula):
    data = table(family="gaussian")
    found = GLMMRegressor(formula).fit(data[["x", "y"]], data["r"]).predict(data[["x", "y"]])
    np.testing.assert_allclose(found, hglmm.fit("r ~ x + y", data).fittedvalues)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [GLMMRegressor(), GLMMClassifier()], ids=repr)
@pytest.mark.slow
def test_scikit_learns_own_checks_pass_or_are_declared(estimator):
    results = check_estimator(estimator, expected_failed_checks=EXPECTED_FAILURES, on_fail=None)
    assert [(one["check_name"], str(one["exception"])[:300]) for one in results if one["status"] == "failed"] == []


def test_a_kind_that_is_no_probability_is_refused_and_counts_are_not_multiplied_twice():
    data = table(family="beta_binomial")
    with pytest.raises(hglmm.InputError, match="kind of probability"):
        GLMMClassifier("~ z", kind="link").fit(data[["z"]], data["r"] > 1)
    counts = (
        GLMMRegressor("~ z", "binomial", trials="size", kind=kind).fit(data[["z", "size"]], data["r"])
        for kind in ("observation", "expected")
    )
    np.testing.assert_allclose(*(one.predict(data[["z", "size"]]) for one in counts))


def test_piped_predictions_are_utf8_whatever_the_code_page(tmp_path):
    hglmm.save(fitted("r ~ z"), tmp_path / "a.fit")
    pd.DataFrame({"town": ["Łódź"], "z": [0.5]}).to_csv(tmp_path / "new.csv", index=False)
    command = [sys.executable, "-m", "hglmm", "predict", tmp_path / "a.fit", tmp_path / "new.csv"]
    assert "Łódź".encode() in subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})


def test_the_cores_and_the_memory_are_found_without_blas_or_sysconf(monkeypatch):
    installed = memory._installed.__wrapped__()
    monkeypatch.delattr(os, "sysconf")
    assert memory._installed.__wrapped__() == pytest.approx(installed, rel=0.01)
    monkeypatch.setattr("joblib.cpu_count", lambda: 6)
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert threads._cores_without_blas.__wrapped__() == 4


@pytest.mark.filterwarnings("ignore")
def test_a_dask_client_need_not_be_the_default():
    distributed, fit = pytest.importorskip("distributed"), fitted("r ~ z")
    with distributed.Client(processes=False, set_as_default=False, dashboard_address=None, n_workers=1) as client:
        np.testing.assert_allclose(fit.predict_draws(n=3, seed=1, executor=client), fit.predict_draws(n=3, seed=1))


def test_a_report_is_one_file_whatever_matplotlib_is_told(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with matplotlib.rc_context({"svg.image_inline": False}):
        hglmm.report(fitted("r ~ exponential(x, y)", "gaussian"), "fit.html")
    assert os.listdir() == ["fit.html"]


@pytest.mark.filterwarnings("ignore")
def test_arviz_plots_the_container():
    arviz = pytest.importorskip("arviz")
    matplotlib.use("agg")
    fit = hglmm.Model("r ~ z", table(), "poisson").sample(draws=50, chains=2, seed=1)
    container = fit.to_arviz(container=True)
    arviz.plot_trace(container)
    np.testing.assert_array_equal(container.posterior["z"], fit.to_arviz()["z"])
    matplotlib.pyplot.close("all")
