"""A wide table is read, and a small file that describes an enormous one is refused before that is built."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from copjm.data.columns.table import Problems, ReadRequest
from copjm.data.readers import read_table
from copjm.errors import DataError

PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
}
R_HEADER = b"X\n" + struct.pack(">iii", 2, 0x40202, 0x20300)
UNPACKS = "unpacks to more than [0-9,]+ bytes, the limit"


def read(path, content=None):
    if content is not None:
        path.write_bytes(content)
    return read_table(path, ReadRequest(path.name, Problems(), ("id", "time")))


@pytest.mark.parametrize("delimiter", [";", pytest.param(",", marks=pytest.mark.long)])
def test_twenty_thousand_columns(tmp_path, delimiter):
    """Read with the wrong delimiter, such a header is a cell past the limit of Python's csv module."""
    rows = [["id", "time", *(f"expression{k}" for k in range(20_000))], *([str(k)] * 20_002 for k in range(3))]
    table = read(tmp_path / "a.csv", "\n".join(map(delimiter.join, rows)).encode())
    assert (len(table.header), table.column("expression19999").words) == (20_002, ["0", "1", "2"])


@pytest.mark.parametrize(
    ("name", "packer"),
    [("a.csv.zst", "zstd"), *(pytest.param("a.rds", each, marks=pytest.mark.long) for each in PACKERS)],
)
def test_a_packed_file_of_four_gigabytes(tmp_path, name, packer):
    pack = PACKERS[packer]
    with pytest.raises(DataError, match=UNPACKS):
        read(tmp_path / name, pack(R_HEADER + struct.pack(">ii", 14, 500_000_000)) + pack(bytes(2_000_000)) * 2000)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", lambda: b"id,time\n" + b"1\n" * 20_000_001, "20,000,001 rows; the limit"),
        ("a.csv", lambda: b"id,time" + b",x" * 50_000, "50,002 columns; the limit"),
        ("a.csv", lambda: b"id,time\n" + b"x" * 5_000_001, "line 2 is past the limit"),
        ("a.rds", lambda: R_HEADER + struct.pack(">ii", 19, 2_000_001), "2,000,001 objects, and the limit"),
    ],
    ids=["rows", "columns", "line", "list"],
)
def test_the_limits_of_a_tables_shape(tmp_path, name, content, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path / name, content())


def test_a_text_file_past_the_limit_is_not_read(tmp_path):
    with (path := tmp_path / "a.csv").open("wb") as file:
        file.write(b"id,time\n")
        file.truncate(2_000_000_001)  # a hole, which takes no room
    with pytest.raises(DataError, match="2,000,000,000 bytes of text"):
        read(path)


def test_parquet_is_judged_by_its_metadata_and_holds_a_repeated_text_once(tmp_path):
    same = pa.DictionaryArray.from_arrays(np.zeros(1_000_000, dtype=np.int8), ["x" * 100_000])

    def written(groups):
        table = pa.table({"id": same})
        with pq.ParquetWriter(path := tmp_path / "a.parquet", table.schema, store_schema=False) as writer:
            for _ in range(groups):
                writer.write_table(table)
        return path

    assert len(read(written(1)).column("id").texts) == 1
    with pytest.raises(DataError, match=UNPACKS):
        read(written(7))


def workbook(rows, shared=b""):
    openpyxl.Workbook().save(empty := io.BytesIO())
    with zipfile.ZipFile(empty) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    parts["xl/worksheets/sheet1.xml"] = b"<worksheet><sheetData>%s</sheetData></worksheet>" % rows
    parts["xl/sharedStrings.xml"] = b"<sst><si><t>%s</t></si></sst>" % shared
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as book:
        for name, part in parts.items():
            book.writestr(name, part)
    return packed.getvalue()


def test_the_limits_of_a_workbook(tmp_path):
    path, first = tmp_path / "a.xlsx", b'<row r="1"><c r="A1" t="s"><v>0</v></c></row>'
    assert read(path, workbook(first + b'<row><c r="XFD1048576" s="0"/></row>', b"id")).header == ("id",)
    with pytest.raises(DataError, match="reaches column XFD and row 1,048,576"):
        read(path, workbook(first + b'<row><c r="XFD1048576"><v>1</v></c></row>'))
    with pytest.raises(DataError, match=UNPACKS):
        read(path, workbook(b'<row><c t="s"><v>0</v></c></row>' * 100_000, b"x" * 30_000))


@pytest.mark.long
def test_a_workbook_that_unpacks_too_far(tmp_path):
    with pytest.raises(DataError, match=UNPACKS):
        read(tmp_path / "a.xlsx", workbook(b" " * 100_000_001))
