import gzip
import random
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from capclust._support.errors import InputError
from capclust._tables.csv import cells as csv_cells
from capclust._tables.csv import input as csv_input
from capclust._tables.csv.dialect import CsvOptions

CLEAN = "town,zip,x,n\nZürich,01234,1.5,7\nMálaga,29001,-2.25,8\nKöln,50667,1234.5,9\n"
TABLE = {
    "town": ["Zürich", "Málaga", "Köln"],
    "zip": ["01234", "29001", "50667"],
    "x": [1.5, -2.25, 1234.5],
    "n": [7, 8, 9],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16-le unmarked": CLEAN.encode("utf-16-le"),
    "utf-16-be unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-8-sig"), mtime=0),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands spaces": GERMAN.replace("1234,5", "1\u00a0234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "accounting minus": CLEAN.replace("-2.25", "(2.25)"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Städte, 2024\n\n" + CLEAN,
    "title across the sheet": "Towns,,,\nRows:,3,,\n,,,\n" + CLEAN,
    "group names": "Place,,Data,\n" + CLEAN,
    "empty rows": CLEAN.replace("7\n", "7\n\n,,,\n") + ",,,\n",
    "line of spaces": CLEAN.replace("7\n", "7\n  \n"),
    "padded numbers and names": CLEAN.replace("1.5,7", " 1.5 , 7").replace(",x,", ", x ,"),
    "space after delimiters": CLEAN.replace(",", ", ").replace("01234", '"01234"'),
    "delimiter ends lines": CLEAN.replace("\n", ",\n"),
    "delimiter ends one line": CLEAN.replace("8\n", "8,\n"),
}


@pytest.fixture
def convert(tmp_path):
    def run(*contents, features=None, numbers=(), others=(), lenient=False, **options):
        files = [tmp_path / f"{index}.csv" for index in range(len(contents))]
        for file, content in zip(files, contents, strict=True):
            file.write_bytes(content.encode() if isinstance(content, str) else content)
        target = tmp_path / "out.parquet"
        csv_input.convert_csv(
            files,
            target,
            features=features,
            numbers=numbers,
            others=others,
            options=CsvOptions(**options),
            lenient=lenient,
        )
        return pq.ParquetFile(target).read()

    return run


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(convert, form):
    table = convert(SAVED_AS[form])
    assert table.to_pydict() == TABLE
    assert table.schema.types == [pa.string(), pa.string(), pa.float64(), pa.int64()]


@pytest.mark.parametrize(
    ("content", "arguments", "expected"),
    [
        ("x\n1.5\n2\n", {}, {"x": [1.5, 2]}),
        ("x,y\n1.234,2.345\n", {}, {"x": [1.234], "y": [2.345]}),
        ("x;y\n1.234;2,5\n", {}, {"x": [1234], "y": [2.5]}),
        ("x;y\n1.234;2\n", {"decimal": ","}, {"x": [1234], "y": [2]}),
        ("x;y\n1.234;2\n", {"decimal": "."}, {"x": [1.234], "y": [2]}),
        ("x,y\n1,NA\n,#N/A\n+3,NaN\n4,-inf\n", {}, {"y": [None, None, None, float("-inf")]}),
        ("x,y\n1,1\n,2\n+3,3\n", {}, {"x": [1, None, 3]}),
        ("Lat Deg\n007\n", {"features": ["latdeg"]}, {"Lat Deg": [7]}),
        ("x\n1\nabc\n2\n", {"lenient": True}, {"x": [1, None, 2]}),
        ("x\n0x10\n2\n", {"features": ["x"], "lenient": True}, {"x": [None, 2]}),
        ("x,p\n1,1.50\n2, NA\n3,\n", {"features": ["x"]}, {"p": ["1.50", " NA", ""]}),
        ("id,x\n1.10,2\n", {"others": ["ID"]}, {"id": ["1.10"]}),
        ("id,x\n9007199254740993,2\n", {"others": ["id"]}, {"id": [9007199254740993]}),
        ("sim,x\n89441000301234567890,2\n", {}, {"sim": ["89441000301234567890"]}),
        ('t,x\n"a\r\n""b""" ,1\n5" pipe,2\n', {}, {"t": ['a\r\n"b" ', '5" pipe']}),
        ("x,x,,x_2\n1,2,3,4\n", {}, {"x": [1], "x_3": [2], "column_3": [3], "x_2": [4]}),
        ("id,2019,2020\n1,2,3\n", {}, {"2019": [2]}),
        ("note\n0,1\n5,6\n", {"header_row": 2}, {"0": [5], "1": [6]}),
        ("a,b\tx\nc,d\t1\n", {"delimiter": "tab"}, {"a,b": ["c,d"], "x": [1]}),
        ("t,x\nŁódź,1\n".encode("cp1250"), {"encoding": "cp1250"}, {"t": ["Łódź"]}),
        ("t,x\nShell,1\nEsso,2\nTotal,9\n", {}, {"x": [1, 2, 9]}),
        ("x,y\n", {"features": ["x"]}, {"x": [], "y": []}),
    ],
)
def test_cells_get_the_right_values(convert, content, arguments, expected):
    assert convert(content, **arguments).select(list(expected)).to_pydict() == expected


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("x;y\n1.234;2\n", {}, "line 2: column 'x' has '1.234'.*--decimal"),
        ('x,y\n"1,234",2\n', {}, "'1,234'.*--decimal"),
        ('x,y\n1.234,"1,2"\n', {}, "'1.234'.*--decimal"),
        ("x;y\n1,5;1\n2,5;1\n3.5;1\n", {}, "line 4: column 'x' has '3.5'.*--decimal"),
        ("x,y\n1.5,1.250 €\n2.5,980 €\n", {"numbers": ["y"]}, "'1.250.*--decimal"),
        ("x,y\n1.5,2\n", {"decimal": ","}, "'1.5'.*--decimal"),
        ("x,y\n1,2\nabc,3\n", {"features": ["x"]}, r"0\.csv, line 3: column 'x' has 'abc'"),
        ("x,y\n1,2\nabc,3\n4,5\n", {}, "'abc'.*--features"),
        ("x,y\nkm,km\n1,2\n3,4\n", {}, "line 2: column 'x' has 'km'"),
        ("1,2\n3,4\n", {}, "no header.*--header-row 1"),
        ("Leeds,1.5\nYork,2.5\n", {}, "no header"),
        ("1,oops\n3,4\n5,6\n", {}, "no header"),
        ("x,y\n1,2\n\n3\n4,5\n", {}, "line 4: expected 2 cells.*found 1"),
        ("x,y\n1,2,3\n", {}, "line 2: expected 2 cells.*found 3"),
        ('x,t\n1,"open\n2,b\n3,c\n', {}, "line 2.*quote"),
        ('x,t\n1,"open\n2,"again\n3,c\n', {}, "line 2.*quote"),
        ("t,x\na,1\nb,2\nTotal,3\n", {}, "totals"),
        ("lat,lon\n1,2\n", {"numbers": ["lonn"]}, "Did you mean 'lon'"),
        (CLEAN.encode() + b"Br\xfcx,1,1,1\n", {}, "line 5.*--encoding"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "not valid utf-8.*--encoding"),
        (SAVED_AS["gzip"][:-12], {}, "damaged gzip"),
        (b"PK\x03\x04\x14\x00", {}, "Excel"),
        ("\n\n", {}, "empty"),
        (CLEAN, {"header_row": 9}, "--header-row"),
        (CLEAN, {"header_row": 0}, "--header-row"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN, {"delimiter": "::"}, "--delimiter"),
        (CLEAN, {"decimal": ";"}, "--decimal"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_no_file(
    convert, tmp_path, content, arguments, message
):
    with pytest.raises(InputError, match=message):
        convert(content, **arguments)
    assert not (tmp_path / "out.parquet").exists()


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["São Paulo", "Besançon", "Århus", "A Coruña"]),
        ("cp1251", ["Москва", "Санкт-Петербург", "Новосибирск", "Екатеринбург"]),
        ("cp932", ["東京都の千代田区", "さいたま市", "つくば市", "ニセコ町"]),
    ],
)
def test_a_guessed_code_page_is_announced(convert, caplog, encoding, towns):
    text = "town,x\n" + "".join(f"{town},1\n" for town in towns)
    assert convert(text.encode(encoding))["town"].to_pylist() == towns
    assert encoding in caplog.text and "--encoding" in caplog.text


def test_commas_below_a_single_name_are_decimal_marks_with_a_warning(convert, caplog):
    assert convert("x\n1,5\n2,25\n").to_pydict() == {"x": [1.5, 2.25]}
    assert "read as one column" in caplog.text


def test_numbers_are_rounded_correctly(convert):
    generator = random.Random(0)
    texts = [f"{generator.getrandbits(80)}.5e{generator.randint(-300, 200)}" for _ in range(500)]
    table = convert("x;y\n" + "".join(f"{t};{t.replace('.', ',')}\n" for t in texts))
    assert table["x"].to_pylist() == table["y"].to_pylist() == list(map(float, texts))


def test_files_may_differ_in_dialect_and_column_order_or_be_empty(convert):
    table = convert("x,y\n1,2\n", "", "y,x\n", "Y;X;\n3,5;4;\n".encode("utf-16"))
    assert table.to_pydict() == {"x": [1, 4], "y": [2.0, 3.5]}


def test_files_with_different_columns_are_refused(convert):
    with pytest.raises(InputError, match=r"0\.csv has a column 'y' that .*1\.csv lacks"):
        convert("x,y\n1,2\n", "x,z\n1,2\n")


def test_late_surprises_keep_every_row_once_and_in_order(convert, monkeypatch, tmp_path):
    monkeypatch.setattr(csv_cells, "_BLOCK_BYTES", 512)
    monkeypatch.setattr(csv_input, "_GROUP_ROWS", 400)
    rows = "".join(f"{i},{i},{i}\n,,\n" for i in range(1000))
    table = convert(f'i,x,code\n{rows} \n1000,0.5,"0\n7"\n', features=["x"])
    assert table["i"].to_pylist() == list(range(1001))
    assert table["x"].to_pylist() == [*range(1000), 0.5]
    assert table["code"].to_pylist() == [*map(str, range(1000)), "0\n7"]
    assert pq.ParquetFile(tmp_path / "out.parquet").num_row_groups == 3


def test_converting_a_file_imports_neither_pandas_nor_the_encoding_detector(tmp_path):
    (tmp_path / "in.csv").write_text(GERMAN, encoding="utf-8")
    script = """
import sys
from pathlib import Path
from capclust._tables.csv.dialect import CsvOptions
from capclust._tables.csv.input import convert_csv
before = set(sys.modules)
convert_csv([Path(sys.argv[1], "in.csv")], Path(sys.argv[1], "out.parquet"),
               features=None, numbers=[], others=[], options=CsvOptions())
assert not {"pandas", "charset_normalizer"} & (set(sys.modules) - before)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (
            ["$1250.50", "$1,000", "-$3.25", "$-1", "($2.00)", " $ (4.00) ", " $ -   "],
            [1250.5, 1000, -3.25, -1, -2, -4, 0],
        ),
        (["1.250,50 €", "-3,00\u00a0€", "7€"], [1250.5, -3, 7]),
        (["CHF 1'250.50", "CHF 2"], [1250.5, 2]),
        (["R$ 12,50", "R$ 3"], [12.5, 3]),
        (["12,- €", "3,50 €", "1.200,– €"], [12, 3.5, 1200]),
        (["\u200e-5", "\u200f7.5\u200e"], [-5, 7.5]),
        (["12 kr", "1 200 kr"], [12, 1200]),
        (["7.1%", "100 %", "-5%", "0.5"], [0.071, 1, -0.05, 0.5]),
        (["5%", "100%", "2"], [0.05, 1, 2]),
        (["True", "FALSE", "", "WAHR", "no"], [1, 0, None, 1, 0]),
        (["１２３", "－４．５", "６"], [123, -4.5, 6]),
        (["￥１２０", "¥3"], [120, 3]),
        (["١٢٫٥", "७"], [12.5, 7]),
    ],
)
def test_numbers_as_spreadsheets_show_them_are_read(convert, cells, values):
    text = "Orders\t\nname\tamount\n" + "".join(f"a\t{cell}\n" for cell in cells)
    assert convert(text, features=[], numbers=["amount"])["amount"].to_pylist() == values


def test_amounts_stay_text_unless_named_and_never_mix_currencies(convert):
    text = "x,price,open\n1,$5,TRUE\n2,€6,FALSE\n"
    assert convert(text).to_pydict() == {
        "x": [1, 2],
        "price": ["$5", "€6"],
        "open": ["TRUE", "FALSE"],
    }
    with pytest.raises(InputError, match=r"mixes amounts in \$ and in €"):
        convert(text, numbers=["price"])


WORDS = {
    "gb18030": "北京市朝阳区 上海浦东新区 广州市天河区 成都 哈尔滨 深圳市南山区 杭州西湖 武汉",
    "cp949": "서울특별시 부산광역시 해운대구 강남구 대전 인천국제공항 제주도 경기도",
    "cp950": "臺北市信義區 高雄市 新竹科學園區 花蓮縣 臺南 桃園機場 宜蘭 彰化",
    "cp932": "東京都千代田区 大阪市 さいたま市 札幌 ニセコ町 横浜駅 名古屋 京都",
    "cp1251": "Москва Тверь Новосибирск Екатеринбург КАЗАНЬ Сочи Пермь Омск Самара Уфа Київ",
    "cp1253": "Αθήνα Πάτρα Βόλος Θεσσαλονίκη Ηράκλειο Λάρισα Ιωάννινα Καλαμάτα",
}


@pytest.mark.parametrize("encoding", WORDS)
def test_other_scripts_are_read_right_or_refused_as_unclear(convert, encoding):
    words = WORDS[encoding].split()
    for towns in [words, *([word] for word in words)]:
        content = ("town,x\n" + "".join(f"{town},1\n" for town in towns)).encode(encoding)
        try:
            assert convert(content)["town"].to_pylist() == towns
        except InputError as error:
            assert len(towns) == 1 and f"--encoding {encoding}" in str(error)


@pytest.mark.parametrize("delimiter", [",", ";"])
@pytest.mark.parametrize(
    "cells", [("1.250,- €", "980,- €"), ("1.250,-", "980,-"), ("1,250.-", "980.-")]
)
def test_a_dash_for_no_cents_tells_that_the_other_mark_is_for_thousands(convert, cells, delimiter):
    text = f"x{delimiter}p\n" + "".join(f'0.5{delimiter}"{cell}"\n' for cell in cells)
    assert convert(text, numbers=["p"])["p"].to_pylist() == [1250, 980]


def test_amounts_with_a_dash_have_a_currency_too(convert):
    with pytest.raises(InputError, match="mixes amounts"):
        convert("x;p\n1;12,- €\n2;$5\n", numbers=["p"])


@pytest.mark.parametrize(
    "text",
    ["id,x\n1,1\n2,2\n3,3\n4,4\nTotal,10\n", "t,x\na,1\nb,2\nTotal,3\nSource: a survey,\n"],
)
def test_totals_are_refused_where_bad_rows_are_skipped(convert, text):
    with pytest.raises(InputError, match="holds the totals"):
        convert(text, lenient=True)


def test_a_first_row_of_words_is_not_silently_taken_for_the_header(convert, caplog):
    lines = ["name,x", "a,tbd", *(f"b,{at}.5" for at in range(6))]
    table = convert("\r\r\n".join(lines), lenient=True)
    assert table.column_names == ["name", "x"] and len(table) == 7
    convert("\n".join([lines[0], "", *lines[1:]]), lenient=True)
    assert "--header-row 1" in caplog.text


def test_earlier_labels_with_a_word_among_them_stay_text(convert):
    table = convert("x,cluster\n1,1\n2,2\n3,noise\n4,1\n")
    assert table["cluster"].to_pylist() == ["1", "2", "noise", "1"]
