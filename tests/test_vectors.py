"""Vectors in the context: every way to give one, their gaps, and their exports."""

import io
import runpy
import warnings

import numpy as np
import pandas as pd
import pytest

from cmore import Problem, Study
from cmore.readers import exports
from cmore.readers.images import to_context
from cmore.readers.logs import read_log

N = 12
AXIS = np.arange(1100, 1100 + 2 * N, 2)
VALUES = np.round(np.cos(np.arange(N)) + 2, 3)
GAPPED = np.where(np.arange(N) == 4, np.nan, VALUES)


def problem(**context):
    return Problem.from_dict({"params": {"x": {"low": 0, "high": 1}}, "context": context})


NIR = problem(nir={"shape": [N]}, damp={})


def same(a, b):
    return np.array_equal(a, b, equal_nan=True)


def joined(separator, values=GAPPED):
    return separator.join("" if np.isnan(value) else str(value) for value in values)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def spectra(n, size, rng):
    bands = np.exp(-(((np.linspace(0, 1, size) - np.array([[0.2], [0.5], [0.8]])) / 0.2) ** 2))
    return rng.uniform(1, 2, (n, 3)) @ bands


@pytest.mark.parametrize(
    "given",
    [
        GAPPED[None],
        np.ma.masked_invalid(GAPPED),
        [None if np.isnan(value) else value for value in GAPPED],
        repr(GAPPED),
        str(GAPPED.tolist()),
        joined(","),
        joined("\t") + "\r\n",
        joined("\n"),
        joined(";").replace(".", ","),
        joined("\n").replace(".", ","),
        joined("\n").replace("\n\n", "\n#DIV/0!\n"),
        npy(GAPPED),
        pd.Series(GAPPED).to_csv().encode(),
        pd.DataFrame({"A": GAPPED, "nm": AXIS}).to_csv(index=False).encode(),
        pd.Series(GAPPED, AXIS, name="A").to_csv(index_label="nm").encode("utf-16"),
        b"Lamp 2, warm\n" + pd.Series(GAPPED, AXIS).to_csv(sep=";", decimal=",").encode(),
        pd.DataFrame([GAPPED], columns=AXIS).to_csv(index=False).encode(),
        pd.DataFrame([GAPPED], columns=AXIS).to_csv().encode(),
        pd.DataFrame([GAPPED], ["lot 7"], [f"X{nm}" for nm in AXIS]).to_csv().encode(),
    ],
    ids=lambda given: type(given).__name__,
)
def test_a_vector_is_read_in_each_form(given):
    assert same(NIR.context({"nir": given, "damp": 5}, to_context), [*GAPPED, 5])


def test_a_vector_may_be_the_whole_context_or_the_columns_of_a_row():
    assert same(problem(nir={"shape": [N]}).context(VALUES), VALUES)
    assert same(NIR.context(np.append(VALUES, 5)), [*VALUES, 5])
    row = pd.Series({"lot": "a", "damp": 5} | {f"nir_{i}": VALUES[i] for i in range(N)})
    assert same(NIR.context(row), [*VALUES, 5])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (VALUES[1:], "expected 12 values, got 11"),
        (joined(" ", VALUES) + " 1", "expected 12 values, got 13"),
        (VALUES.reshape(2, -1), r"shape \(2, 6\)"),
        (pd.Series(VALUES[:6], AXIS[:6]).to_csv(header=False), "expected 12 values, got 6"),
        (pd.DataFrame([VALUES] * 3).to_csv(header=False, index=False), "3 lines of 12"),
        (joined("\n").replace("\n\n", "\nover\n"), "line 5: expected a number, got 'over'"),
        (np.where(np.isnan(GAPPED), np.inf, VALUES), "index 4: expected a finite number"),
        ("\n".join(f"{i * i},5" for i in range(N)), "one number or two"),
        (pd.Series(np.nan, AXIS, name="A").to_csv(), "none beside their positions"),
        ("Wavelength (nm)\n" + joined("\n", AXIS), "only the column 'Wavelength"),
        ("spectrum.csv", "no file is read"),
    ],
    ids=lambda given: type(given).__name__,
)
def test_a_wrong_vector_is_refused_with_its_cause(given, cause):
    with pytest.raises(ValueError, match=f"context 'nir'.*{cause}"):
        NIR.context({"nir": given, "damp": 5})


@pytest.mark.parametrize(
    ("headings", "options"),
    [
        ([f"nir_{i}" for i in range(N)], {}),
        ([f"NIR[{i + 1}]" for i in range(N)], {}),
        ([f"nir {nm} nm" for nm in AXIS], {}),
        (AXIS, {}),
        ([f"{nm + 0.5 + 90 * (nm > 1110)} nm" for nm in AXIS], {}),
        (AXIS[::-1], {}),
        (list("abcdefghijkl"), {"columns": {"nir": "a:l"}}),
        ([f"abs{i}" for i in range(N)], {"columns": {"nir": "abs"}}),
    ],
)
def test_a_log_gives_a_vector_as_a_run_of_columns(tmp_path, headings, options):
    table = pd.DataFrame([GAPPED], columns=headings).assign(damp=5, x=0.5, reward=1)
    table.to_csv(tmp_path / "log.csv", index=False)
    for source in (table, tmp_path / "log.csv"):
        (row,) = read_log(source, NIR, rewards=True, **options)
        assert same(row.context["nir"], GAPPED) and row.context["damp"] == 5
    with pytest.raises(ValueError, match=r"expected 12 columns for nir.* 11"):
        read_log(table.drop(columns=headings[3]), NIR, rewards=True, **options)


def test_a_log_gives_vectors_as_files_arrays_and_two_runs(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    (tmp_path / "b.csv").write_text(joined("\n"))
    table = pd.DataFrame({"nir": ["a.npy", "b.csv", None], "damp": 5, "x": 0.5, "reward": 1})
    table.to_csv(tmp_path / "log.csv", index=False)
    for source in (tmp_path / "log.csv", table.assign(nir=[VALUES, list(GAPPED), None])):
        a, b, absent = (row.context["nir"] for row in read_log(source, NIR, rewards=True))
        assert same(a, VALUES) and same(b, GAPPED) and absent is None
    two = problem(force={"shape": [3]}, nir={"shape": [N]})
    table = pd.DataFrame([[*VALUES, 7, 8, 9]], columns=[*AXIS, 0, 1, 2]).assign(x=0, reward=1)
    (row,) = read_log(table, two, rewards=True)
    assert same(two.context(row.context), [7, 8, 9, *VALUES])


def test_gaps_follow_a_spectrums_neighbours_but_not_those_of_independent_sensors():
    rng, wide = np.random.default_rng(0), problem(v={"shape": [100]})
    levels = 10 ** rng.uniform(0, 3, 100)
    smooth, independent = spectra(41, 100, rng), levels * rng.normal(1, 0.05, (41, 100))
    independent[20, 30] = 1e9  # a glitch
    gaps = np.isin(np.arange(100), [10, 30, 31, 32, 70])
    for rows, expected, error in ((smooth, smooth[-1], 0.005), (independent, levels, 0.03)):
        encoded = wide.seen(rows[:-1]).encode_contexts(np.where(gaps, np.nan, rows[-1]))
        assert encoded == pytest.approx(np.where(gaps, expected, rows[-1]), rel=error)


def test_a_value_that_is_first_read_late_starts_from_zero():
    early = problem(v={"shape": [3]}).seen([[1, np.nan, 3]])
    assert early.encode_contexts([1, 500, 3]).tolist() == [1, 0, 3]
    assert early.seen([[1, 500, 3]]).encode_contexts([1, 502, 3]).tolist() == [1, 2, 3]


def test_a_long_vector_keeps_the_stored_problem_small():
    long = problem(v={"shape": [10_000]})
    seen = long.seen(spectra(60, 10_000, np.random.default_rng(0)))
    assert len(long.to_json()) < 1_000 and len(seen.to_json()) < 120_000
    assert Problem.from_json(seen.to_json()).sensors == seen.sensors


@pytest.mark.parametrize("in_files", [False, True])
def test_exports_hold_vectors_and_fill_their_gaps_alike(tmp_path, monkeypatch, in_files):
    monkeypatch.setattr(exports, "MAX_INLINE_VALUES", 5 if in_files else 100)
    rng = np.random.default_rng(0)
    rows = spectra(13, N, rng)
    rows[[2, -1], 5] = np.nan
    study = Study.create(tmp_path / "s.db", NIR, method="local", batch_size=12, seed=0)
    study.add(
        [
            ([row, 5], [x], -((x - row[2] / 3) ** 2))
            for row, x in zip(rows, rng.random(13), strict=True)
        ]
    )
    exports.write_trials(tmp_path / "t.csv", study.trials(), NIR)
    assert ("nir" in pd.read_csv(tmp_path / "t.csv")) == in_files
    assert same(
        [row.context["nir"] for row in read_log(tmp_path / "t.csv", NIR, rewards=True)], rows
    )
    assert study.add(tmp_path / "t.csv") == 0
    study.export_policy(tmp_path / "policy.py")
    predict = runpy.run_path(str(tmp_path / "policy.py"))["predict"]
    context = {"nir": joined(",", rows[-1]), "damp": 5}
    assert predict(context) == pytest.approx(study.forecast(context).named, abs=1e-12)


def test_wide_contexts_are_questioned_as_a_whole(tmp_path):
    rng, names = np.random.default_rng(0), [f"s{i}" for i in range(80)]
    wide = problem(v={"shape": [50]}, **{name: {} for name in names})
    study = Study.create(tmp_path / "s.db", wide, method="local", batch_size=500)

    def warnings_of(rows):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            study.add([(row, [rng.random()], 1) for row in rows])
        return [str(each.message) for each in caught]

    rows = rng.normal(10, 1, (30, 130))
    assert not warnings_of(rows[:25]) and not warnings_of([np.append(1e4, rows[25, 1:])])
    (message,) = warnings_of(1000 * rows[26:])
    assert "v has values of about" in message and "76 more" in message and len(message) < 500
