"""What the studies share: their arguments, their workers, and where their results go."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import hglmm

OUTPUT = Path(__file__).parent / "output"
_QUIET: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def simulation_parser(description: str | None, replicates: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, default=-1, help="processes on this machine")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, to use in their place")
    return parser


def replicate(work: Callable[[np.random.Generator], Any], options: argparse.Namespace) -> pd.DataFrame:
    """One row for each replicate. Each has its own random numbers, so the table does not depend on the workers."""

    def quietly(rng: np.random.Generator) -> Any:
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            return work(rng)

    generators = np.random.default_rng(options.seed).spawn(options.replicates)
    if not options.scheduler:
        return pd.DataFrame(joblib.Parallel(options.jobs)(map(joblib.delayed(quietly), generators)))
    from distributed import Client

    with Client(options.scheduler) as client:
        client.upload_file(__file__)
        return pd.DataFrame(client.gather(client.map(quietly, generators, pure=False)))


def show(name: str, table: pd.DataFrame) -> None:
    OUTPUT.mkdir(exist_ok=True)
    table.to_csv(OUTPUT / f"{name}.csv")
    print(f"\n{name}\n{table.round(4).to_string()}", flush=True)


def panels(rows: int, columns: int) -> Any:
    return Figure((4.6 * columns, 4 * rows), layout="constrained").subplots(rows, columns, squeeze=False).ravel()


def keep(name: str, axes: Any) -> None:
    OUTPUT.mkdir(exist_ok=True)
    axes[0].figure.savefig(OUTPUT / f"{name}.png", dpi=110)
    print(f"Wrote {OUTPUT / name}.png")


def data_argument(description: str | None) -> pd.DataFrame:
    """The table whose path is the first argument, for data that do not come with the package."""
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(f"usage: {sys.argv[0]} FILE.csv\n\n{description}")
    return hglmm.read_table(sys.argv[1])


def as_printed(fit: hglmm.Fit) -> pd.DataFrame:
    """A fit as the Laplace paper tabulates one. Under REML its −2 log-likelihood has p log 2π more than ours."""
    table = pd.DataFrame({"estimate": fit.params, "naive se": fit.bse_naive, "se": fit.bse, "p": fit.pvalues})
    loss = -2 * fit.llf + (fit.method == "reml") * len(table) * np.log(2 * np.pi)
    return pd.concat([table, pd.Series({**fit.hyperparams, "-2 log-likelihood": loss}).to_frame("estimate")])


def second_argument(description: str | None) -> pd.DataFrame:
    """The table whose path is the second argument."""
    if len(sys.argv) < 3:
        sys.exit(f"usage: {sys.argv[0]} FILE.csv FILE.csv\n\n{description}")
    return hglmm.read_table(sys.argv[2])


def from_r(package: str, code: str, data: pd.DataFrame) -> pd.DataFrame | None:
    """The data frame that R `code` makes of the table `d`; or None, with a message, where R lacks the package."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", f"library({package})"], **_QUIET).returncode:
        print(f"R with {package} is not installed, so that comparison is left out.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "in.csv", index=False)
        start = f"library({package}); d <- read.csv('in.csv', stringsAsFactors = TRUE)"
        subprocess.run(
            ["Rscript", "-e", f"{start}; write.csv({{{code}}}, 'out.csv')"], cwd=folder, check=True, **_QUIET
        )
        return pd.read_csv(Path(folder) / "out.csv", index_col=0)
