"""Files as people save them give the clean file's result, or a message that names the cause."""

import csv
import datetime
import gzip
import json
import sys
from dataclasses import replace

import numpy as np
import openpyxl
import pyarrow
import pytest
from pyarrow import parquet

from torchid._data.corpus import Corpus
from torchid._data.records.forms import Array, Chat, Completion, Text, Turn
from torchid._data.tables import json_files
from torchid._data.tables.numeric import read_matrix
from torchid._data.tables.table import MAX_RECORD
from torchid._data.tables.writing import Writer
from torchid.data_selection import DataFile, write_subset

CLEAN = 'id,text\n007,"Café, für zwei"\nNA,"two\nlines, ""quoted"""\n1.50,plain; €5\n'
ROWS = [["007", "Café, für zwei"], ["NA", 'two\nlines, "quoted"'], ["1.50", "plain; €5"]]
SEMICOLONS = 'id;text\n007;Café, für zwei\nNA;"two\nlines, ""quoted"""\n1.50;"plain; €5"\n'


def read(folder, content, name="data.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return opened(folder / name, **options)


def opened(path, **options):
    named = {name: options.pop(name) for name in ("column", "completion") if name in options}
    return Corpus.open(DataFile(path, **options), **named).read(skip_empty=True)


def cells(data):
    return [list(row.value.values()) for row in data.table]


def texts(data):
    return [record.text for record in data.records]


def write(data, path, escape=True):
    write_subset(data, data.positions(), path, escape_formulas=escape)
    return path


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(e)
            for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace("id;", "id\t")
        .replace("7;", "7\t")
        .replace("A;", "A\t")
        .replace("0;", "0\t"),
        CLEAN.replace("id,text", "ID, Text "),
        "\n,\n" + CLEAN.replace("\nNA", "\n\n,\nNA") + "\n\n",
        "Support export\n" + CLEAN,
        "Support export,\n,\n" + CLEAN,
        "Exported by us, in March\n\n" + CLEAN,
        "Exported by us, in March\n" + SEMICOLONS,
        CLEAN.replace("text\n", "text,,\n"),
    ],
)
def test_variants_of_one_csv(content, tmp_path):
    assert cells(read(tmp_path, content)) == ROWS


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_line_endings_do_not_reach_the_model(ending, tmp_path):
    assert texts(read(tmp_path, CLEAN.replace("\n", ending))) == [text for _, text in ROWS]
    assert texts(read(tmp_path, f"a\u2028b{ending}{ending}c", "data.txt")) == ["a\u2028b", "c"]


def test_an_ambiguous_code_page_needs_its_name(tmp_path):
    for encoding, text in [("cp1251", "привет мир"), ("cp1250", "příliš"), ("mac_roman", "café")]:
        with pytest.raises(ValueError, match=r"line 2.*ambiguous.*--encoding"):
            read(tmp_path, f"text\n{text}\n".encode(encoding))
        assert texts(read(tmp_path, f"text\n{text}\n".encode(encoding), encoding=encoding)) == [
            text
        ]


CHAT = [{"role": "user", "content": "hi"}, {"role": "assistant", "content": "yes"}]
TURNS = (Turn("user", ("hi",)), Turn("assistant", ("yes",), scored=True))


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("a.json", '[{"text": "a"}, {"text": "b"}]', ["a", "b"]),
        ("a.json", '{"text": "a"}\n{"text": "b"}\n', ["a", "b"]),
        ("a.json", '{"version": 1, "data": [{"Text": "a"}, {"Text": "b"}]}', ["a", "b"]),
        ("a.json", '{"text": {"0": "a", "1": "b"}}', ["a", "b"]),
        ("a.JSONL", '"a"\n\n"b"', ["a", "b"]),
        ("a.jsonl", '{"text": "a"}\n{"text": null}\n{"text": " "}', ["a"]),
        ("a.jsonl", json.dumps({"id": "x", "messages": CHAT}), [Chat(TURNS)]),
        ("a.jsonl", json.dumps({"prompt": CHAT[:1], "completion": CHAT[1:]}), [Chat(TURNS)]),
        ("a.csv", "question,answer\na,c", [Completion("a\n", "c")]),
        ("a.json", '{"columns": ["text"], "data": [["a"], ["b"]]}', ["a", "b"]),
        ("a.csv", "id,note,kind\n1,one two three,x\n", ["one two three"]),
        ("a.tsv", 'text\tlabel\n"a" he said\tx\n', ['"a" he said']),
        ("a.txt", "label\ttext\nx\ta\n", ["a"]),
        ("a.jsonl", '{"text": "a", "embedding": [1, 2.5]}', [Array([1, 2.5])]),
    ],
)
def test_examples_are_found(name, content, expected, tmp_path):
    records = [replace(record, label=None) for record in read(tmp_path, content, name).records]
    assert records == [Text(each) if isinstance(each, str) else each for each in expected]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "is empty"),
        ("a.csv", "text,label\n", "no examples"),
        ("a.csv", 'text,label\n"a\nb",x\nc,d,e\nf,g\n', "line 4: 3 values"),
        ("a.csv", "text\none, two\nthree, four\n", "line 2: 2 values"),
        ("a.csv", 'text,label\na,b\n"c,d\ne,f\n', "line 3: a quoted value"),
        ("a.csv", "text,text\na,b\n", "two columns are named"),
        ("a.csv", "mr,ref\na b c,d e f\n", "--column to one of 'mr', 'ref'"),
        ("a.csv", "Where is my card?,lost\nHow do I pay?,pay\n", "--no-header"),
        ("a.csv", b"PK\x03\x04", "spreadsheet"),
        ("a.jsonl", '{"text": "a"}\n\n{"text": }\n', "line 3: not valid JSON"),
        ("a.jsonl", '{"text": "a"}\n{"other": "b"}\n', "line 2: there is no 'text'"),
        ("a.jsonl", '{"text": "a"}\n3\n', "line 2: 3 is not an example"),
        ("a.jsonl", '"a"\n' + "[" * 200 + "]" * 200, "line 2: nested deeper"),
        ("a.json", "[" * 100_000, "nested deeper"),
        ("a.txt", b"a\n" + b"x" * (MAX_RECORD + 1), "line 2: longer than the limit"),
        ("a.json", '[{"text": "a"},\n{"text": "b"} {}]', "line 2: not valid JSON"),
        ("a.json", '[{"text": "a"},\n{"text": "b', "line 2: not valid JSON"),
        ("a.json", b'["' + b"x" * (MAX_RECORD + 1) + b'"]', "over the limit"),
        ("a.jsonl.gz", gzip.compress(b'"a"\n' * 99, mtime=0)[:-9], "damaged or cut short"),
        ("a.xlsx", "text\na", "not a workbook"),
        ("a.parquet", "text\na", "not Parquet"),
        ("a.pkl", "", "unknown extension"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_file_is_explained(name, content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, name)


@pytest.mark.parametrize(
    "suffix",
    [".csv", ".tsv", ".json", ".jsonl", ".parquet", ".arrow", ".xlsx", ".csv.gz", ".jsonl.zst"],
)
def test_values_survive_each_format(suffix, tmp_path):
    path = write(read(tmp_path, CLEAN), tmp_path / f"out{suffix}")
    again = read(tmp_path, path.read_bytes(), f"again{suffix}")
    assert cells(again) == ROWS


def test_json_numbers_and_parquet_types_survive(tmp_path):
    line = '{"text": "a\\ud83d", "n": [1.10, 1e400, 12345678901234567890123], "o": null}\n'
    assert write(read(tmp_path, line, "a.jsonl"), tmp_path / "b.jsonl").read_text() == line
    table = pyarrow.table(
        {"text": ["a"], "n": pyarrow.array([3], "int8"), "day": [datetime.date.min]}
    )
    parquet.write_table(table, tmp_path / "a.parquet")
    examples = read(tmp_path, (tmp_path / "a.parquet").read_bytes(), "a.parquet")
    assert parquet.read_table(write(examples, tmp_path / "b.parquet")) == table
    assert json.loads(write(examples, tmp_path / "b.json").read_text())[0]["day"] == "0001-01-01"


def test_what_a_format_cannot_hold_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 3 is not one line"):
        write(read(tmp_path, CLEAN), tmp_path / "out.txt")
    mixed = read(tmp_path, '{"text": "a", "id": 1}\n{"text": "b", "id": "x"}', "a.jsonl")
    with pytest.raises(ValueError, match="column 'id'"):
        write(mixed, tmp_path / "out.parquet")


def test_formulas_stay_text(tmp_path):
    values = ["=1+1", "@SUM(A1)", "-2+3", " +cmd", "\tx", "-5", "+1.5e3", "a=b"]
    examples = read(tmp_path, json.dumps([{"text": c, "=name": 1} for c in values]), "a.json")
    for escape, expected in [(True, [f"'{c}" for c in values[:5]] + values[5:]), (False, values)]:
        with write(examples, tmp_path / "out.csv", escape).open(newline="") as file:
            header, *rows = csv.reader(file)
        assert [row[0] for row in rows] == expected
        assert header[1] == "'=name"[not escape :]


def test_text_in_a_workbook_is_never_a_formula(tmp_path):
    values = ["=1+1", "#N/A", "@A1", "a\x01b", "007", "x" * 32_767]
    rows = [{"text": value, "=id": 10**17 + 1} for value in values]
    path = write(read(tmp_path, json.dumps(rows), "a.json"), tmp_path / "out.xlsx")
    assert {cell.data_type for row in openpyxl.load_workbook(path).active for cell in row} == {"s"}
    assert cells(opened(path)) == [[value, str(10**17 + 1)] for value in values]
    with pytest.raises(ValueError, match=r"line 1: 'text' has more than the 32,767"):
        write(read(tmp_path, "x" * 32_768, "a.txt"), path)


def test_sheets_and_titles(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in [["Support export"], [], ["ID", " Text "], [1, "a"], [], [2, "b"]]:
        book.active.append(row)
    book.save(path)
    assert texts(opened(path)) == ["a", "b"]
    book.create_sheet("Notes").append(["text"])
    book.save(path)
    with pytest.raises(ValueError, match=r"several sheets.*--sheet.*Notes"):
        opened(path)
    assert texts(opened(path, sheet="sheet")) == ["a", "b"]
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        opened(path)


def test_the_unpacked_size_is_limited(tmp_path, monkeypatch):
    data = read(tmp_path, gzip.compress(b'"some text"\n' * 999), "a.jsonl.gz")
    paths = [data.table.path, *(write(data, tmp_path / name) for name in ("a.xlsx", "a.parquet"))]
    monkeypatch.setenv("TORCHID_MAX_UNPACKED_BYTES", "5000")
    for path in paths:
        with pytest.raises(ValueError, match="limit of 5,000 decompressed bytes"):
            opened(path)


@pytest.mark.parametrize("chunk", [1, 7, 64])
def test_an_array_is_read_alike_in_any_stretches(chunk, tmp_path, monkeypatch):
    monkeypatch.setattr(json_files, "_CHUNK", chunk)
    rows = [{"text": 'é"\U0001f600' * n, "v": [True, None, -1.5e3]} for n in range(1, 30)]
    assert [row.value for row in read(tmp_path, json.dumps(rows), "a.json").table] == rows


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["train.csv", "test.csv"], "several splits"),
        (["a.csv", "a.txt"], "several kinds"),
        (["README.md"], "holds no data"),
    ],
)
def test_an_ambiguous_folder_is_refused(names, message, tmp_path):
    for name in names:
        (tmp_path / name).write_text("text\na\n")
    with pytest.raises(ValueError, match=message):
        opened(tmp_path)


def test_a_file_that_changes_between_the_passes_is_not_written_from(tmp_path):
    data = read(tmp_path, CLEAN)
    writer = Writer(tmp_path / "out.csv", data.table, "text", True)
    data.table.path.write_text("id,text\n1,other\n")
    with pytest.raises(ValueError, match="changed"):
        writer.write(tmp_path / "out.csv", [0])
    assert not writer.path.exists()


def matrix_in(folder, content, **options):
    (folder / "m.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_matrix(
        folder / "m.csv", **dict.fromkeys(["encoding", "delimiter", "decimal", "header"]) | options
    )


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n1234.5,4e-1\n",
        "a,b\r\n1.5, -2\r\n\r\n1234.5, 0.4\r\n".encode("utf-16"),
        "Größen\n\nx;y\n1,5;-2\n1.234,5;0,4\n".encode("cp1252"),
        "1,5;−2,0\n1\xa0234,5;,4\n",
        '"1,5",-2\n"1234,5","0,4"\n',
        '1.5,-2,\n"1,234.5",.4,\n',
        "  1.5   -2\n1234.5  0.4\n",
        ",0,1\n0,1.5,-2\n1,1234.5,0.4\n",
    ],
)
def test_variants_of_one_matrix(content, tmp_path):
    np.testing.assert_array_equal(matrix_in(tmp_path, content), [[1.5, -2], [1234.5, 0.4]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,234;2\n3;4\n", "line 1: '1,234' is ambiguous"),
        ("0,1,2\n3,4,5\n", "--header or --no-header"),
        ("1,x\n3,4\n", "line 1, column 2"),
        ("1,\n3,4\n", "line 1, column 2"),
        ("nan,nan\n3,4\n", "line 1, column 1"),
        ("1,2\n3,1e999\n", "line 2, column 2"),
        ("1,2\n3\n4,5\n", "line 2: 1 values"),
        ("1.5;2\n3,5;4\n", "line 2, column 1"),
    ],
)
def test_a_bad_matrix_is_explained(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        matrix_in(tmp_path, content)


@pytest.mark.parametrize(
    "text", ["Où est ma carte ? À bientôt", "mañana, ¿qué tal?", "não há ação", "It’s “fine” – £5…"]
)
def test_western_text_from_windows_is_read(text, tmp_path, caplog):
    assert texts(read(tmp_path, f"{text}\n".encode("cp1252"), "a.txt")) == [text]
    assert "read as cp1252" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "Где моя карта".encode("cp1251"),
        "Zgubiłem kartę".encode("cp1250"),
        "kartımı kaybettim".encode("cp1254"),
        "Café".encode() + b" caf\xe9",
    ],
)
def test_other_text_is_never_read_as_western(content, tmp_path):
    with pytest.raises(ValueError, match=r"line 301.*--encoding"):
        read(tmp_path, b"Where is my card\n" * 300 + content, "a.txt")


@pytest.mark.parametrize(
    "content",
    [
        "lost it,card\nstolen,card\nsoup,food\n",
        "Where is my card now,lost\nHow do I pay,pay\n",
        "1,too slow\n2,very nice\n",
        "Lost?\nHello there\n",
    ],
)
def test_a_first_row_of_data_is_not_taken_for_a_header(content, tmp_path):
    with pytest.raises(ValueError, match=r"line 1.*--no-header"):
        read(tmp_path, content)
    (tmp_path / "a.csv").write_text(content)
    assert Corpus.open(DataFile(tmp_path / "a.csv", header=False)).total == content.count("\n")


def test_a_surveys_questions_are_a_header(tmp_path):
    content = "Timestamp,What did you think of us?\n2024-01-02 10:00,It was very good\n"
    assert texts(read(tmp_path, content)) == ["It was very good"]


def test_with_no_header_a_row_with_a_blank_label_is_no_title(tmp_path):
    content = "Where is my card,\nIt is lost again,\nHow do I pay,pay\nWhat is the fee,fee\n"
    assert len(texts(read(tmp_path, content, header=False))) == 4


def test_prose_around_a_code_fence_is_skipped_and_a_row_is_not(tmp_path):
    fence = "```csv\ntext,label\nHi there,a\n```\n"
    assert texts(read(tmp_path, f"Sure, here it is:\n{fence}Anything else?\n")) == ["Hi there"]
    for content, line in (f"{fence}Good day,b\n", 5), (f"text,label\nGood day,b\n{fence}", 1):
        with pytest.raises(ValueError, match=f"line {line}: this may be a row"):
            read(tmp_path, content)
