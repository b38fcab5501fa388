"""A table as people type it gives the clean tensor, or a message whose advice works."""

import io
import re
import warnings
from datetime import time

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from sk_corap import CoRAPCPD
from sk_corap.preprocessing import MultiwayScaler, from_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CSV = "site,depth,salt\nnorth,0.5,1200.5\nnorth,2.5,\nnorth,10,7\nsouth,0.5,3\nsouth,10,4\n"
MODES = ["site", "depth"]
CLEAN = [[1200.5, np.nan, 7], [3, np.nan, 4]]


def events(labels):
    return pd.DataFrame({"key": pd.Series(labels), "one": "x"})


def labels_of(table):
    return from_table(table, ["key", "one"])["key"].values.tolist()


def test_files_that_typed_a_label_differently_are_refused():
    files = ["key,one\n1,a\n2,a\n", "key,one\n1,b\n2,b\nctrl,b\n"]
    with pytest.raises(ValueError, match=r"1 and '1'; 2 and '2'.*dtype={'key': str}"):
        labels_of(pd.concat(pd.read_csv(io.StringIO(text)) for text in files))
    cured = pd.concat(pd.read_csv(io.StringIO(text), dtype={"key": str}) for text in files)
    assert labels_of(cured) == ["1", "2", "ctrl"]


@pytest.mark.parametrize(
    "labels",
    [
        [2.0, "2", "x"],
        [7, "007"],
        [0.5, "0,5"],
        [True, "TRUE"],
        [pd.Timestamp("2021-05-06"), "2021-05-06"],
        pd.Categorical([3, "3"]),
    ],
    ids=str,
)
def test_any_type_beside_its_text_is_refused(labels):
    with pytest.raises(ValueError, match="both as text and as another type"):
        labels_of(events(labels))


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (["Actb", "ACTB", "Gapdh"], "'ACTB' and 'Actb'"),
        (["wild type", "wild  type"], "'wild  type' and 'wild type'"),
        (["wild type", "wild\u00a0type"], r"'wild\xa0type'"),
        (["Nîmes", "Ni\u0302mes"], r"'Ni\u0302mes'"),
        (["ko", "ko\u200b"], r"'ko\u200b'"),
        (["5'UTR", "5\u2019UTR"], "5'UTR"),
        (["ctrl", "ctrl."], "'ctrl.'"),
        (["1", "1.0", "2"], "'1' and '1.0'"),
        (["2021-05-06", "2021-05-06T00:00:00"], "'2021-05-06' and"),
        (pd.Categorical(["a", "A"]), "'A' and 'a'"),
    ],
    ids=ascii,
)
def test_spellings_of_one_label_get_a_warning(labels, shown):
    with pytest.warns(UserWarning, match=f"'key' has labels that differ only.*{re.escape(shown)}"):
        assert len(labels_of(events(labels))) == len(labels)


@pytest.mark.parametrize(
    "labels",
    [["a", " "], ["a", ""], ["1", "2", "NA"], ["#REF!", "1"], ["-", "2021-05-06"]],
    ids=str,
)
def test_a_label_for_no_value_gets_a_warning(labels):
    with pytest.warns(UserWarning, match="stand for a missing value"):
        labels_of(events(labels))


@pytest.mark.parametrize(
    "labels",
    [
        [0.3, 0.1 + 0.2],
        [0.0, 0.1 + 0.2 - 0.3, 1.0],
        [412.7, float(np.float32(412.7)), 413.0],
        [1 / 3, 0.333333, 1.0],
        np.array([0.7, np.nextafter(np.float32(0.7), 1)], "f4"),
    ],
    ids=str,
)
def test_rounded_numbers_get_a_warning_whose_advice_works(labels):
    table = events(labels)
    with pytest.warns(UserWarning, match="differ only by rounding") as caught:
        labels_of(table)
    table["key"] = eval(re.search(r"use (table.*)\.$", str(caught[0].message))[1])
    assert len(labels_of(table)) == len(labels) - 1


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        (["0,25", "3,5", "12,0"], "numbers"),
        (["2", "5", "1,200"], "numbers"),
        (["-2", "-1", "0"], "numbers"),
        (["4", "8", "16", "ctrl"], "numbers"),
        (["5 mg", "50 mg", "100 mg"], "numbers"),
        (["31/12/2020", "01/01/2021"], "dates"),
        (["2021-9-30", "2021-10-1"], "dates"),
        (["Jan 2021", "Feb 2021"], "dates"),
        (["9:30", "10:30"], "dates"),
    ],
    ids=str,
)
def test_numbers_and_dates_in_text_get_a_warning_whose_advice_works(labels, kind):
    for table in (events(labels), pl.DataFrame({"key": labels, "one": "x"})):
        with pytest.warns(UserWarning, match=f"holds {kind}.* as text.*categorical"):
            labels_of(table)
    assert labels_of(events(pd.Categorical(labels, labels))) == labels


def test_the_readers_options_cure_text():
    text = "key;one\n12,0;x\n1.000,5;x\n3,5;x\n"
    table = pd.read_csv(io.StringIO(text), sep=";", decimal=",", thousands=".")
    assert labels_of(table) == [3.5, 12, 1000.5]
    days = pd.to_datetime(pd.Series(["01/01/2021", "31/12/2020"]), format="%d/%m/%Y")
    assert from_table(events(days), ["key", "one"]).indexes["key"].year.tolist() == [2020, 2021]


@pytest.mark.parametrize(
    "labels",
    [
        ["DE", "NA", "none"],
        ["m1", "m2", "m10"],
        ["001", "002", "010"],
        ["1A", "1B", "10A", "2A"],
        ["10.0.0.1", "9.0.0.1", "100.0.1"],
        ["1776", "the", "of", "12"],
        ["2021-05-06", "2020-12-31"],
        ["2019-20", "2020-21"],
        ["09:30", "10:30"],
        [1, 2, "ctrl"],
        [time(9), time(10)],
        1.7e9 + np.arange(50) / 1000,
        [500.1234, 500.1235, 900.0],
        np.logspace(-9, 3, 13),
        np.logspace(-12, 3, 16, dtype="f4"),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_ordinary_labels_get_no_warning(labels):
    assert len(labels_of(events(labels))) == len(labels)


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t,
        lambda t: t.astype({"site": "category"}),
        lambda t: t.set_index(MODES),
        lambda t: t.set_index(MODES)["salt"],
        lambda t: pl.DataFrame(t.to_dict("list")),
        lambda t: pl.LazyFrame(t.to_dict("list")).fill_nan(None).cast({"salt": int}),
    ],
)
def test_the_advice_for_repeated_cells_works(form):
    rows = [("a", 1, 2), ("a", 1, 4), ("a", 2, None), ("a", 2, None), ("b", 1, 5), ("b", 1, None)]
    table = form(pd.DataFrame(rows, columns=[*MODES, "salt"]))
    with pytest.raises(ValueError, match=r"measurements with `.*counts with `") as caught:
        from_table(table, MODES, "salt")
    for code, first in zip(re.findall("`(.*?)`", str(caught.value)), (3, 6), strict=True):
        combined = eval(code, {"table": table, "pl": pl})
        assert_array_equal(from_table(combined, MODES, "salt"), [[first, np.nan], [5, np.nan]])


@pytest.mark.parametrize("modes", [[0, 1], range(2), np.arange(2)], ids=type)
def test_numbered_columns_name_the_modes(modes, tmp_path):
    X = from_table(pd.read_csv(io.StringIO(CSV), header=None, skiprows=1), modes, 2)
    assert X.dims == ("0", "1")
    assert_array_equal(X, CLEAN)
    with warnings.catch_warnings(action="ignore"):
        assert CoRAPCPD(1, nonnegative=["1"]).fit(X).mode_names_ == ["0", "1"]
    X.to_netcdf(tmp_path / "X.nc")


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])
def test_quoted_fields_give_the_clean_tensor(read):
    quoted = "\n".join('"' + line.replace(",", '","') + '"' for line in CSV.splitlines())
    assert_array_equal(from_table(read(io.StringIO(quoted)), MODES, "salt"), CLEAN)


@pytest.mark.parametrize(
    ("read", "text", "message", "cure"),
    [
        (pd.read_csv, CSV.replace(",", ";"), "separator ';'", {"sep": ";"}),
        (pl.read_csv, CSV.replace(",", "\t"), r"separator '\\t'", {"separator": "\t"}),
        (pl.read_csv, CSV.replace("\n", "\r"), r"line end '\\r'", {"eol_char": "\r"}),
        (pd.read_csv, "Cruise 7,,\n" + CSV, "lines above its header", {"skiprows": 1}),
        (pd.read_csv, CSV.replace(",", ", "), "mean ' depth'", {"skipinitialspace": True}),
        (pd.read_csv, CSV.replace("1200.5", '"1,200.5"'), "thousands", {"thousands": ","}),
        (pl.read_csv, CSV.replace("2.5,", "2.5,NA"), "missing values", {"null_values": "NA"}),
        (pd.read_csv, CSV + "Total,,1214.5\n", "position 5.*totals", {"nrows": 5}),
        (pd.read_csv, CSV.replace("south,10", "site,depth,salt\nsouth,10"), "4 repeats the header",
         {"skiprows": [5]}),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)  # fmt: skip
def test_a_misread_file_is_explained_and_the_advice_works(read, text, message, cure):
    with pytest.raises(ValueError, match=message):
        from_table(read(io.StringIO(text)), MODES, "salt")
    assert_array_equal(from_table(read(io.StringIO(text), **cure), MODES, "salt"), CLEAN)


def test_the_advice_for_dense_and_sparse_results_works():
    table = pd.read_csv(io.StringIO(CSV))
    counts = from_table(table, MODES, fill=0)
    assert_array_equal(from_table(table, MODES).fillna(0), counts.as_numpy())
    with pytest.raises(ValueError, match=r"X.as_numpy\(\)"):
        MultiwayScaler().fit(counts)
    assert_array_equal(MultiwayScaler().fit(counts.as_numpy()).mean_, [1, 0.5, 1])
