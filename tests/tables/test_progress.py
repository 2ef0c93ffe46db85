import io
import itertools
import sys

import dask.dataframe as dd
import pytest

from cfmodel._base import progress as _progress


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("terminal", "step_seconds", "shown"),
    [(True, 0.6, True), (True, 0.01, False), (False, 9, False)],
)
def test_only_slow_work_on_a_terminal_shows_a_bar(
    table_of, rows_of, monkeypatch, lazy, terminal, step_seconds, shown
):
    data = rows_of(80)
    table = table_of(dd.from_pandas(data, npartitions=5) if lazy else data)
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_progress, "monotonic", itertools.count(0, step_seconds).__next__)
    assert table.total(lambda units: (len(units),), label="Fitting") == (80,)
    if shown:
        assert "Fitting" in screen.getvalue()
        assert "2/5" in screen.getvalue()
        assert screen.getvalue().endswith(" \r")  # wiped
    else:
        assert screen.getvalue() == ""
