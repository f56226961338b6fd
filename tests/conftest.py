import os
import sys
from types import SimpleNamespace

import pytest

# Tests run in parallel processes, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the `cmore` command in this process, in an empty folder."""
    from cmore.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["cmore", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert (stop.value.code or 0) == code, err
        return SimpleNamespace(out=out, err=err)

    return run
