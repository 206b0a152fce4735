import gzip
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scenarios import InputError, limits
from scenarios.tables import Conventions, find_table, read_table

CLEAN = (
    "name,time,load_kw\nSüd,2026-02-20T19:30:00+01:00,1234.5\nNA,2026-02-21T00:00:00+01:00,-0.25\n"
)
SEMICOLONS = "name;time;load_kw\nSüd;20.02.2026 19:30;1.234,5\nNA;21.02.2026;-0,25\n"
EXPECTED = {
    "name": ["Süd", "NA"],
    "time": [pd.Timestamp("2026-02-20T18:30Z"), pd.Timestamp("2026-02-20T23:00Z")],
    "load_kw": [1234.5, -0.25],
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def read(path, content=None, **conventions):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(
        path,
        text=["name"],
        times=["time"],
        numbers=["load_kw"],
        timezone="Europe/Oslo",
        conventions=Conventions(**conventions, set_in="options"),
    )


def column(path, name, cells, **conventions):
    rows = [{"name": "a", "time": "2026-01-01", "load_kw": "1", name: cell} for cell in cells]
    lines = ["name;time;load_kw", *(";".join(row.values()) for row in rows)]
    return read(path, "\n".join(lines), **conventions)[name].tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        SEMICOLONS,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        SEMICOLONS.encode("cp1252"),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n\r\n") + ",,,\r\n",
        CLEAN.replace(",", " , ").replace("load_kw", "Load (kW)").replace("name", "NAME"),
        CLEAN.replace(",1234.5", ', "1,234.5"'),
        "Load by name and time\n\nexported,today\n" + CLEAN,
        "sep=;\n" + SEMICOLONS,
        CLEAN.replace("load_kw\n", "load_kw\n,,kW\n") + "Total,,1234.25\nSource: a meter\n",
        CLEAN.replace("\nNA", "\nname,time,load_kw\nNA"),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=lambda content: ascii(content)[:40],
)
def test_a_file_as_people_save_it_reads_like_the_clean_one(path, content):
    assert read(path, content).to_dict("list") == EXPECTED


def test_workbooks_archives_and_parquet_read_like_the_clean_file(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    page = book.create_sheet("data")
    page.append(["Name", "Time", "Load kW"])
    page.append(["Süd", datetime(2026, 2, 20, 19, 29, 59, 998000), 1234.5])
    page.append(["NA", datetime(2026, 2, 21), "-0,25"])
    book.save(tmp_path / "a.xlsx")
    pd.DataFrame(EXPECTED).to_parquet(tmp_path / "a.parquet")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.xlsx", "inner/a.xlsx")
        archive.writestr("__MACOSX/._a.csv", "junk")
    for name in ("a.xlsx", "a.parquet", "a.zip"):
        assert read(tmp_path / name).to_dict("list") == EXPECTED


def test_a_true_number_in_a_workbook_is_never_taken_for_thousands(tmp_path):
    table = pd.DataFrame({"name": "a", "time": "2026-01-01", "load_kw": [1.234, "0,5"]})
    table.to_excel(tmp_path / "a.xlsx", index=False)
    assert read(tmp_path / "a.xlsx")["load_kw"].tolist() == [1.234, 0.5]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1\xa0234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
        ("0,123", 0.123),
        ("\u22125", -5),
        ("(5.5)", -5.5),
        ("5-", -5),
        ("1,5E+03", 1500),
        ("12 kW", 12),
    ],
)
def test_spellings_of_a_number(path, cell, value):
    assert column(path, "load_kw", [cell]) == [value]


@pytest.mark.parametrize(
    "cell",
    [
        "2026-02-20 19:30",
        "2026/2/20 7:30 PM",
        "2/20/26 19:30",
        "20/02/2026 19:30:00",
        "20.2.2026 19.30",
        "20-Feb-26 19:30",
        "February 20, 2026 7:30 pm",
        "Fri, 20 Feb 2026 18:30:00 GMT",
        "20260220T183000Z",
        "202602201930",
        "2026-02-21 00:00 +0530",
        "2026-02-20 13:30 EST",
        "0026-02-20 19:30:00",
        "1771612200",
        "46073.8125",
    ],
)
def test_spellings_of_a_time(path, cell):
    assert column(path, "time", [cell]) == EXPECTED["time"][:1]


@pytest.mark.parametrize(
    ("name", "cell", "option", "setting", "value"),
    [
        ("load_kw", "1.234", "--decimal", {"decimal": "comma"}, 1234),
        ("load_kw", "1,234", "--decimal", {"decimal": "comma"}, 1.234),
        ("time", "01/02/2026", "--date-order", {"date_order": "mdy"}, "2026-01-01T23:00Z"),
        ("time", "26/02/20", "--date-order", {"date_order": "ymd"}, "2026-02-19T23:00Z"),
        (
            "time",
            "2026-10-25 02:30",
            "--repeated-hour",
            {"repeated_hour": "second"},
            "2026-10-25T01:30Z",
        ),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(
    path, name, cell, option, setting, value
):
    with pytest.raises(InputError, match=f"row 2, column {name}: .*{option}"):
        column(path, name, [cell])
    assert column(path, name, [cell], **setting) == [
        pd.Timestamp(value) if name == "time" else value
    ]


def test_other_rows_settle_what_one_leaves_open(path):
    assert column(path, "load_kw", ["1.234", "0,5"]) == [1234, 0.5]
    assert column(path, "load_kw", ["1.234", "0.5"]) == [1.234, 0.5]
    assert column(path, "time", ["01/02/2026", "13/02/2026"])[0].month == 2
    assert column(path, "time", ["14/11/18", "14/11/19"])[0].year == 2014
    assert column(path, "time", ["14/11/18", "15/11/18"])[0].year == 2018


def test_a_code_page_that_is_not_western_must_be_named(path):
    content = CLEAN.replace("Süd", "Север").encode("cp1251")
    with pytest.raises(InputError, match=r"row 2, column name: .*--encoding"):
        read(path, content)
    assert read(path, encoding="cp1251")["name"].iloc[0] == "Север"


@pytest.mark.parametrize("step", ["60min", "15min"])
def test_the_order_of_rows_settles_the_repeated_hour(path, step):
    times = pd.date_range("2026-10-25", "2026-10-26", freq=step, tz="Europe/Oslo")
    cells = times.strftime("%Y-%m-%d %H:%M").tolist()
    assert column(path, "time", cells) == times.tolist()
    assert column(path, "time", cells[::-1]) == times.tolist()[::-1]
    with pytest.raises(InputError, match="repeats that hour"):
        column(path, "time", np.random.default_rng(0).permutation(cells))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("<html>Not found</html>", "a web page"),
        (b"PK\x03\x04 cut short", "archive is damaged"),
        (b"PAR1 cut short", "Parquet file is damaged"),
        (CLEAN.replace("load_kw", "load_mw"), "missing column load_kw. The header has"),
        (CLEAN.replace("load_kw", "load_kw (MW)"), "the file gives the unit MW"),
        (CLEAN.replace("load_kw\n", "load_kw\n,,MW\n"), "the file gives the unit MW"),
        (CLEAN.replace("load_kw", "load_kw,Load kW"), "columns 3 and 4 are both called"),
        (CLEAN.replace("-0.25", "-0,25"), "row 3: it has 4 cells, and the header has 3"),
        (CLEAN.replace(",-0.25", ""), "row 3: it has 2 cells"),
        (CLEAN.replace("NA,", '"NA,'), "row 3: a quotation mark is not closed"),
        (CLEAN.replace("-0.25", "inf"), "row 3, column load_kw: 'inf' is not finite"),
        (CLEAN.replace("-0.25", "NaN"), "row 3, column load_kw: 'NaN' is not a finite"),
        (CLEAN.replace("-0.25", "5 W"), "row 3, column load_kw: '5 W' is not a finite number"),
        ("A title\n\n" + CLEAN.replace("\nNA", "\n\n"), "row 6, column name: the cell is empty"),
        (CLEAN.replace("02-21", "02-30"), "row 3, column time: .* is not a date"),
        (SEMICOLONS.replace("21.02.2026", "29.03.2026 02:30"), "row 3.* does not exist in"),
        (SEMICOLONS.replace("21.02.", "02.21."), "day and month in another order"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_cause(path, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(path, content)
    assert str(refusal.value).startswith(str(path))


@pytest.mark.parametrize(
    ("limit", "name"),
    [
        ("MAX_FILE_BYTES", "a.csv"),
        ("MAX_ROWS", "a.csv"),
        ("MAX_ROWS", "a.parquet"),
        ("MAX_COLUMNS", "a.csv"),
        ("MAX_UNPACKED_BYTES", "a.csv.gz"),
        ("MAX_UNPACKED_BYTES", "a.zip"),
    ],
)
def test_input_beyond_a_limit_is_refused(tmp_path, monkeypatch, limit, name):
    table = pd.DataFrame(EXPECTED)
    (table.to_parquet if name.endswith("parquet") else table.to_csv)(tmp_path / name, index=False)
    assert len(read(tmp_path / name)) == 2
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="more than the limit of 1"):
        read(tmp_path / name)


def test_a_table_is_found_in_any_case_but_not_twice(tmp_path):
    (tmp_path / "Load.XLSX").touch()
    assert find_table(tmp_path, "load").name == "Load.XLSX"
    (tmp_path / "load.csv").touch()
    assert find_table(tmp_path, "load").name == "load.csv"
    (tmp_path / "load.parquet").touch()
    with pytest.raises(InputError, match="remove one"):
        find_table(tmp_path, "load")


@settings(max_examples=120)
@given(
    thousandths=st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=4),
    days=st.lists(st.integers(0, 3000), min_size=4, max_size=4),
    decimals=st.sampled_from([0, 1, 3]),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")]),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%d/%m/%y"]),
    separator=st.sampled_from(";\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_spelling_is_read_rightly_or_refused_as_ambiguous(
    path, thousandths, days, decimals, marks, dates, separator, encoding
):
    values = [round(number / 1000, decimals) for number in thousandths]
    times = [datetime(2020, 1, 1, 12) + pd.Timedelta(days=day) for day in days[: len(values)]]
    spelling = str.maketrans(dict(zip(",.", marks, strict=True)))
    rows = [
        ["Süd", time.strftime(f"{dates} %H:%M"), f"{value:,.{decimals}f}".translate(spelling)]
        for time, value in zip(times, values, strict=True)
    ]
    content = "\r\n".join(map(separator.join, [["name", "time", "load_kw"], *rows]))
    try:
        table = read(path, content.encode(encoding))
    except InputError as error:
        assert "--decimal" in str(error) or "--date-order" in str(error)
        order = "mdy" if dates.startswith("%m") else "dmy"
        table = read(path, decimal="point" if marks[1] == "." else "comma", date_order=order)
    assert table["load_kw"].tolist() == values
    assert table["time"].dt.tz_localize(None).tolist() == times


@settings(max_examples=150)
@given(at=st.integers(0, len(CLEAN)), cut=st.integers(0, 30), noise=st.binary(max_size=6))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(path, at, cut, noise):
    clean = CLEAN.encode()
    try:
        table = read(path, clean[:at] + noise + clean[at + cut :])
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(table["load_kw"]).all() and table["time"].notna().all()


def test_a_bus_written_as_a_decimal_keeps_its_name(tmp_path):
    (tmp_path / "lines.csv").write_text("name,from_bus,to_bus\n1.0,1.0,2.0\n2.0,2.0,2.1\n")
    table = read_table(tmp_path / "lines.csv", text=["name", "from_bus", "to_bus"])
    assert table.to_numpy().tolist() == [["1.0", "1", "2.0"], ["2.0", "2", "2.1"]]
