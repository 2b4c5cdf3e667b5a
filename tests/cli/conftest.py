import sys
import warnings

import pytest
from support import table

from hglmm.cli.app import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table().to_csv("rows.csv", index=False)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["hglmm", *arguments])
        with pytest.raises(SystemExit) as stopped, warnings.catch_warnings(action="always"):
            main()
        return stopped.value.code, *capsys.readouterr()

    return run
