import datetime
import decimal
from collections import OrderedDict
from dataclasses import dataclass

import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from cfmodel._base.units import Term
from cfmodel._storage import read_archive, write_archive
from cfmodel.errors import SavedFitError


@pytest.fixture(scope="module")
def round_trip(tmp_path_factory):
    path = tmp_path_factory.mktemp("values") / "fit.cfm"

    def run(value):
        write_archive(path, {"value": value})
        return read_archive(path)["value"]

    return run


ATOMS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.complex_numbers()
    | st.text()
    | st.binary()
    | st.dates()
    | st.datetimes()
)
NESTED = st.recursive(
    ATOMS,
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner, inner)
        | st.dictionaries(st.integers() | st.text() | st.tuples(st.text(), st.none()), inner)
    ),
    max_leaves=10,
)


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(NESTED.filter(lambda value: "fold=1" not in repr(value)))
def test_plain_values_keep_their_types_and_digits(round_trip, value):
    assert repr(round_trip(value)) == repr(value)


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(hnp.arrays(hnp.scalar_dtypes(), hnp.array_shapes(min_dims=0, min_side=0)), st.booleans())
def test_arrays_keep_their_bits(round_trip, array, transpose):
    array = array.T if transpose else array
    loaded = round_trip(array)
    assert (loaded.dtype, loaded.shape) == (array.dtype, array.shape)
    assert loaded.tobytes() == array.tobytes()


@pytest.mark.parametrize(
    "value",
    [
        np.float64("nan"),
        np.float32(0.1),
        np.uint64(2**64 - 1),
        np.bool_(True),
        np.str_("é"),
        np.str_(""),
        np.datetime64("2020-01-02"),
        {"type": "array", "number": 0},
        Term("s(x)", "smooth", (0,), ("x",), k=7),
        pd.Timestamp("2020-01-01 10:00", tz="Asia/Tokyo"),
        pd.Timedelta(3, "s"),
        pd.Period("2020Q1"),
        pd.Interval(0.0, 1.5),
    ],
    ids=repr,
)
def test_single_values(round_trip, value):
    loaded = round_trip(value)
    assert type(loaded) is type(value)
    assert repr(loaded) == repr(value)


def arrow(values, kind):
    return pd.arrays.ArrowExtensionArray(pa.chunked_array([values[:1], values[1:]], kind))


TIMES = pd.to_datetime(["2021-10-31 00:30", None, "2021-10-31 01:30"])
COLUMNS = {
    "float32": np.array([1, np.nan, np.inf], "float32"),
    "bool": np.array([True, False, True]),
    "object text": pd.Series(["a", None, "a"], dtype=object),
    "object mixed": pd.Series([1, ("a", 2.5), pd.NA], dtype=object),
    "object dates": pd.Series([datetime.date(2020, 1, 1), pd.NaT, decimal.Decimal("1.10")]),
    "default text": pd.Series(["a", None, "é"]),
    "python text": pd.array(["a", None, ""], "string[python]"),
    "pyarrow text": pd.array(["a", None, ""], "string[pyarrow]"),
    "Int64": pd.array([2**62 + 1, None, 0], "Int64"),
    "UInt8": pd.array([1, None, 0], "UInt8"),
    "Float32": pd.array([1.5, None, 0], "Float32"),
    "boolean": pd.array([True, None, False], "boolean"),
    "ordered": pd.Categorical(["lo", None, "hi"], ["lo", "mid", "hi"], ordered=True),
    "cut": pd.cut([1, 5, 9], 2),
    "seconds": TIMES.as_unit("s"),
    "zoned": TIMES.tz_localize("UTC").tz_convert("Europe/London"),
    "utc": TIMES.tz_localize("UTC"),
    "offset": TIMES.tz_localize("+05:30"),
    "timedelta": TIMES - TIMES[0],
    "period": TIMES.to_period("M"),
    "interval": pd.arrays.IntervalArray.from_tuples([(0, 1), None, (1, 3)], closed="left"),
    "sparse": pd.arrays.SparseArray([0, 0, 2]),
    "arrow int": arrow([2**62 + 1, None, 3], pa.int64()),
    "arrow float": arrow([0.5, None, 3], pa.float32()),
    "arrow bool": arrow([True, None, False], pa.bool_()),
    "arrow text": arrow(["a", None, "b"], pa.large_string()),
    "arrow time": arrow([1, None, 3], pa.timestamp("ns", "Europe/Paris")),
    "arrow date": arrow([1, None, 3], pa.date32()),
    "arrow decimal": arrow([decimal.Decimal("1.25"), None, 3], pa.decimal128(5, 2)),
    "arrow dictionary": pd.arrays.ArrowExtensionArray(
        pa.array(["b", None, "a"]).dictionary_encode()
    ),
}


@pytest.mark.parametrize("rows", [3, 0])
@pytest.mark.parametrize("name", COLUMNS)
def test_dtypes_survive_as_columns_and_as_labels(round_trip, name, rows):
    frame = pd.DataFrame({"a": COLUMNS[name]})
    if name != "sparse":
        frame.index = pd.Index(frame["a"], name=("label", 1))
    frame = frame.iloc[:rows]
    pd.testing.assert_frame_equal(round_trip(frame), frame, check_exact=True, check_index_type=True)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 0, -3, name="row"),
        pd.Index([3, 3, 1]),
        pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
        pd.date_range("2020", periods=3, freq="MS", tz="UTC"),
        pd.MultiIndex.from_arrays([["b", None, "b"], pd.Categorical([2, 1, 2])], names=["g", None]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_indexes(round_trip, index):
    loaded = round_trip(index)
    pd.testing.assert_index_equal(loaded, index, exact=True)
    assert getattr(loaded, "freq", None) == getattr(index, "freq", None)


@pytest.mark.parametrize(
    "frame",
    [pd.DataFrame([[1, 2.0, "c"]], columns=["a", "a", 0]), pd.DataFrame(index=["a", "b"])],
)
def test_repeated_and_absent_columns(round_trip, frame):
    pd.testing.assert_frame_equal(round_trip(frame), frame)


@dataclass(frozen=True)
class Unregistered:
    value: int


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"f": len}, r"value\['f'\] holds a value of type builtin_function_or_method\. Replace"),
        (Unregistered(1), "type Unregistered"),
        (OrderedDict(), "type OrderedDict"),
        (np.ma.array([1.0], mask=[True]), "type MaskedArray"),
        (Term("x", "numeric", (0,), (object(),)), r"value\.labels holds"),
        (pd.DataFrame({"g": [{1}]}), r"value\['g'\] holds a value of type set"),
        (pd.DataFrame({"g": [1]}, index=[object()]), r"value\.index holds"),
        (pd.DataFrame({"g": arrow([[1], [2]], pa.list_(pa.int8()))}), "Arrow type list"),
        (TIMES.tz_localize("UTC").tz_convert(dateutil.tz.tzstr("EST5EDT")), "tz_convert"),
    ],
)
def test_other_values_are_refused_before_any_file_is_made(tmp_path, value, message):
    with pytest.raises(SavedFitError, match=message):
        write_archive(tmp_path / "fit.cfm", {"value": value})
    assert not list(tmp_path.iterdir())


def test_a_value_that_contains_itself_is_refused(round_trip):
    loop = []
    loop.append(loop)
    with pytest.raises(SavedFitError, match="contains itself"):
        round_trip(loop)
