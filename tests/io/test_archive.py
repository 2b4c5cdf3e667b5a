import io
import json
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from decimal import Decimal

import networkx
import numpy as np
import pandas as pd
import pytest
from support import CONTEXT, DATA, MAY_REACH_A_RIDGE, ROADS, TERMS, awkward, fitted, layout, read, table

import hglmm
from hglmm.design.formula import functions
from hglmm.io.saved import archive
from hglmm.runtime import memory


def assert_survives(fit, tmp_path, context=None):
    hglmm.save(fit, file := tmp_path / "saved.fit")
    loaded, new = hglmm.load(file, context), layout(8, seed=9)
    for rows in (new, None):
        pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict(rows), rtol=1e-7)
    assert str(loaded.summary()) == str(fit.summary())


@MAY_REACH_A_RIDGE
@pytest.mark.parametrize("term", TERMS[::3] + TERMS[-4:])
@pytest.mark.slow
def test_terms_survive(term, tmp_path):
    assert_survives(fitted(f"r ~ bs(z, df=4) + h + {term}"), tmp_path)


@pytest.mark.filterwarnings("ignore::hglmm.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["dense", "sparse", hglmm.Vecchia(6)])
@pytest.mark.parametrize("estimator", ["fit", "fit_pql", "fit_quasi", "sample", "fit_cloning", "integrate"])
def test_every_estimator_survives_on_every_solver(estimator, solver, tmp_path, monkeypatch):
    monkeypatch.setattr("hglmm.estimators.bayes.cloning._SCOUTING_DRAWS", 20)
    monkeypatch.setattr("hglmm.estimators.bayes.runs._WARM_UP", 0)
    model = hglmm.Model("r ~ z + exponential(x, y) + nugget()", table(30), "poisson")
    options = {"sample": {"draws": 20, "chains": 1}, "fit_cloning": {"draws": 20, "chains": 1, "clones": 3}}
    options = {**options[estimator], "seed": 0} if estimator in options else {}
    options |= {"solver": solver, "fix": {"nugget.variance": 0.1}, "bounds": {"exponential.range": (None, 5)}}
    fit = hglmm.integrate(model.fit(**options)) if estimator == "integrate" else getattr(model, estimator)(**options)
    assert_survives(fit, tmp_path)


def test_awkward_tables_and_graphs_survive(tmp_path):
    data = table(family="binomial").assign(day=lambda frame: pd.to_datetime(frame["t"], unit="D", utc=True))
    data = data.assign(h=pd.Categorical(data["h"], ["b", "a"]), z=data["z"].astype("Float64").mask(data.index == 3))
    data.index = pd.MultiIndex.from_arrays([data["g"], data["day"]], names=["one", None])
    context = {
        "W": networkx.from_pandas_edgelist(ROADS, "from", "to"),
        "K": CONTEXT["K"] * np.eye(15),
        "unused": object(),
    }
    with pytest.warns(hglmm.DataWarning):
        fit = hglmm.fit(
            "r ~ z + h + car(node, graph=W) + known(node, precision=K)",
            data,
            "binomial",
            weights=np.arange(60) % 3,
            context=context,
        )
    assert_survives(fit, tmp_path)
    assert_survives(fitted("r ~ z", "gamma"), tmp_path)


class Stable(hglmm.Kernel):
    def correlation(self, u):
        return np.exp(-(u**1.5))


class Counts(hglmm.Family):
    name, discrete = "counts", True

    def log_density(self, rows, t):
        return rows.y * t - np.exp(t)

    def variance(self, rows, t):
        return np.exp(t)


def test_the_users_code_comes_from_context(tmp_path):
    context = {"stable": Stable, "twice": lambda z: 2 * z}
    assert_survives(
        hglmm.fit("r ~ twice(z) + stable(x, y)", table(), Counts, context=context), tmp_path, context | {"a": Counts}
    )
    for given, message in ((None, "'stable', 'twice'"), (context, "own family 'counts'")):
        with pytest.raises(hglmm.InputError, match=message):
            hglmm.load(tmp_path / "saved.fit", given)


def rewritten(source, target, **members):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, members.get(name, old.read(name)))
    return target


def test_bad_files_are_refused_and_run_nothing(tmp_path):
    hglmm.save(fitted(), file := tmp_path / "good.fit")
    with zipfile.ZipFile(file) as opened:
        content = json.loads(opened.read("fit.json"))
    np.save(pickled := io.BytesIO(), np.array([{}], object))
    hostile = ["call", "open", [["constant", str(tmp_path / "ran")], ["constant", "w"]], []]
    formulas = {"main": content["formulas"]["main"] | {"offsets": [{"text": "z", "tree": hostile}]}}
    for members, message in (
        ({"fit.json": json.dumps(content | {"version": 99})}, "version 99, newer"),
        ({"fit.json": json.dumps(content | {"formulas": formulas})}, "Unknown function 'open'"),
        ({"arrays/0.npy": pickled.getvalue()}, "holds objects"),
    ):
        with pytest.raises(hglmm.InputError, match=message):
            hglmm.load(rewritten(file, tmp_path / "bad.fit", **members))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_file_whole(tmp_path, monkeypatch, error):
    hglmm.save(fitted(), file := tmp_path / "kept.fit")
    before = file.read_bytes()

    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(type(error)):
        hglmm.save(fitted("r ~ z"), file)
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("version", [1, 2])
def test_files_of_every_older_format_version_open(version):
    folder = DATA / f"saved-{version}"
    expected = pd.read_csv(folder / "predictions.csv", index_col=0)
    files = sorted(folder.glob("*.fit"))
    assert len(files) == expected.index.nunique()
    for file in files:
        fit = hglmm.load(file)
        np.testing.assert_allclose(fit.predict(read("nc_sids").head(3)), expected.loc[file.stem], rtol=1e-6)
        assert fit.formula in str(fit.summary())


@pytest.mark.parametrize("label", [lambda t: date(2020, 1, t), lambda t: Decimal(t) / 4, lambda t: timedelta(t)])
def test_levels_of_every_kind_keep_their_names(label, tmp_path):
    fit = hglmm.fit("r ~ C(t)", table().assign(t=lambda frame: [label(t) for t in frame["t"].tolist()]), "poisson")
    hglmm.save(fit, tmp_path / "a.fit")
    pd.testing.assert_series_equal(hglmm.load(tmp_path / "a.fit").params, fit.params)


@pytest.mark.parametrize("file", sorted((DATA / "saved-1-readings").glob("*.fit")), ids=lambda file: file.stem)
def test_a_fit_of_version_1_keeps_its_reading_of_the_formula_when_saved_again(file, tmp_path):
    new = awkward(52, 1).iloc[[0, 30, 50, 51]]
    new = new.assign(**{"Unnamed: 0": new["x"], "1": new["k"]})
    hglmm.save(hglmm.load(file), tmp_path / "again.fit")
    for path in (file, tmp_path / "again.fit"):
        expected = pd.read_csv(file.with_name("predictions.csv"), index_col=0).loc[file.stem]
        np.testing.assert_allclose(hglmm.load(path).predict(new), expected, rtol=1e-7, atol=1e-9)


def test_short_memory_is_not_taken_for_damage(tmp_path, monkeypatch):
    hglmm.save(fitted(), file := tmp_path / "a.fit")
    with monkeypatch.context() as patch, pytest.raises(hglmm.InputError, match="Memory is short"):
        patch.setattr(memory, "budget", lambda: 100)
        hglmm.load(file)
    monkeypatch.setattr(archive, "_array", lambda data: np.zeros(2**50))
    with pytest.raises(hglmm.InputError, match="not enough memory"):
        hglmm.load(file)


def test_save_writes_nothing_that_load_would_refuse(tmp_path, monkeypatch):
    calls = iter(range(9))
    fit = hglmm.fit("r ~ shifted(z)", table(), context={"shifted": lambda z: z + next(calls)})
    with pytest.raises(hglmm.InputError, match="could not be opened again"):
        hglmm.save(fit, tmp_path / "a.fit")
    monkeypatch.setattr("hglmm.io.files.MAX_UNPACKED", 1000)
    with pytest.raises(hglmm.InputError, match="would unpack to"):
        hglmm.save(fitted(), tmp_path / "a.fit")
    assert not list(tmp_path.iterdir())


def test_loading_leaves_the_warning_filters_alone(tmp_path, monkeypatch):
    with pytest.warns(hglmm.DataWarning):
        hglmm.save(hglmm.fit("r ~ z", table().assign(z=lambda rows: rows["z"].shift())), tmp_path / "a.fit")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert {fit.nobs for fit in pool.map(hglmm.load, [tmp_path / "a.fit"] * 16)} == {59}
    assert warnings.filters == before


def test_loading_parses_no_formula_and_learns_no_encoding_again(tmp_path, monkeypatch):
    formula = "r ~ kind + flag + bs(x, df=4) + I(k > mean(k) & flag) + (1 | g) + ar1(day) + ar1(month)"
    fit = hglmm.fit(formula, awkward(), fix={"ar1.rho": 0.5, "ar1_2.rho": 0.99, "ar1_2.variance": 0.1})
    hglmm.save(fit, tmp_path / "a.fit")
    for learner in ("design.formula.syntax.parsed", "design.formula.parser.Parser.parse", "terms.clock.common_step"):
        monkeypatch.setattr(f"hglmm.{learner}", None)
    monkeypatch.setattr("hglmm.tables.levels.Levels.of", pytest.fail)
    monkeypatch.setitem(functions.SUMMARIES, "mean", None)
    loaded = hglmm.load(tmp_path / "a.fit")
    monkeypatch.undo()
    new = awkward(52, 1).iloc[[0, 30, 50, 51]].assign(x=[1.0, 2, 3, 4])
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new), rtol=1e-7)
    pd.testing.assert_frame_equal(loaded.history, fit.history)
