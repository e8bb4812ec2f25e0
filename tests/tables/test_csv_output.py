import codecs
import csv
from datetime import datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest

from capclust._tables.csv.output import write_csv


@pytest.fixture
def written(tmp_path):
    def run(table):
        target = tmp_path / "out.csv"
        write_csv(iter(table.to_batches(2)), table.schema, target)
        assert target.read_bytes().startswith(codecs.BOM_UTF8)
        with target.open(encoding="utf-8-sig", newline="") as file:
            return list(csv.reader(file))

    return run


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+2", "@SUM(A1)", "\tx", "\r1", "  =A1"])
def test_text_cannot_become_a_formula_in_a_cell_or_a_name(written, text):
    cells = pa.array([text])
    table = pa.table({text: cells, "d": cells.dictionary_encode()})
    assert written(table) == [["'" + text, "d"], ["'" + text] * 2]


def test_numbers_and_harmless_text_stay_as_they_are(written):
    texts = ["-5", "+1.5e3", "-2,5", "01234", "a=b", 'Köln, "alt"\nstadt', ""]
    table = pa.table({'a "b"': texts, "x": [-0.1] * 7, "n": [-(2**60)] * 7})
    assert written(table) == [['a "b"', "x", "n"], *([t, "-0.1", str(-(2**60))] for t in texts)]


@pytest.mark.parametrize(
    ("value", "dtype", "text"),
    [
        ([1.5, None], pa.list_(pa.float64()), "[1.5, null]"),
        ({"a": ["é"]}, pa.struct([("a", pa.list_(pa.string()))]), '{"a": ["é"]}'),
        ([("k", 1)], pa.map_(pa.string(), pa.int8()), '{"k": 1}'),
        (b"=cmd", pa.binary(), "'=cmd"),
        (b"\x00\xff", pa.binary(), "0x00ff"),
        (Decimal("-0.00000001"), pa.decimal128(12, 8), "-0.00000001"),
        (datetime(2024, 1, 31, 12), pa.timestamp("s"), "2024-01-31 12:00:00"),
        (datetime(2024, 1, 31, 12), pa.timestamp("s", "UTC"), "2024-01-31 12:00:00Z"),
        (timedelta(minutes=90), pa.duration("s"), "1:30:00"),
        (True, pa.bool_(), "true"),
        (None, pa.null(), ""),
    ],
)
def test_other_types_are_readable_and_nulls_are_empty(written, value, dtype, text):
    table = pa.table({"v": pa.array([value, None], dtype), "n": [None, 1]})
    assert written(table)[1:] == [[text, ""], ["", "1"]]


def test_no_rows_give_just_the_header(written):
    assert written(pa.schema([("x", pa.int64())]).empty_table()) == [["x"]]
