"""Tables of every kind, files as people save them, and the row mask."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import pytest

from stvcm import DataError, ModelWarning
from stvcm.inputs.columns import numeric
from stvcm.inputs.labels import Levels
from stvcm.inputs.tables import as_frame, complete_rows, require_columns
from stvcm.inputs.times import Axis

CLEAN = (
    "place,code,date,z\nAñasco,7,2020-01-05,1.5\nBath,8,2020-02-05,1200.25\nBath,8,2020-03-05,3\n"
)
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";")


def read(text, **options):
    frame = as_frame(pd.read_csv(io.StringIO(text), **options))
    frame = frame[complete_rows(frame, ["place", "code", "date", "z"]).keep]
    labels = [repr(Levels.learn(frame[c], c).labels) for c in ("place", "code")]
    days = Axis.learn(frame["date"], "date").encode(frame["date"])
    return labels, days.tolist(), numeric(frame["z"], "z").tolist()


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\ufeff" + CLEAN,
        "\xef\xbb\xbf" + CLEAN,
        CLEAN.replace(",", " , "),
        CLEAN.replace("Bath", "Bath\xa0", 1),
        CLEAN + ",,,\n\n,,,\n",
        CLEAN + " ,, ,\n",
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("-", "/"),
        CLEAN.replace("ñ", "n\u0303"),
    ],
)
def test_harmless_spellings_give_the_clean_result(text):
    labels = ["('Añasco', 'Bath')", "(7, 8)"]
    assert read(text) == (labels, [18266, 18297, 18326], [1.5, 1200.25, 3])


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SEMICOLONS, "sep=';'"),
        (SEMICOLONS.replace(".", ","), "decimal=','"),
        (CLEAN.replace(",", "\t"), "tabs"),
        ("sep=;\n" + SEMICOLONS, "sep=';', skiprows=1"),
        ("Survey of 2020\n" + CLEAN, "title"),
        ("Survey of 2020,,,\n" + CLEAN, "title"),
        ("Survey, 2020\n" + CLEAN, "title"),
        ("Survey,2020,,\n" + CLEAN, "title"),
        (",,,\n" + CLEAN, "empty row above"),
        (HEADER.upper() + "\n" + BODY, "'PLACE'.*case"),
        (CLEAN.replace("1.5", "#DIV/0!"), "na_values"),
        (HEADER + "\n,,,km\n" + BODY, "row of units"),
        (CLEAN + CLEAN, "header is repeated"),
        (CLEAN.replace("1.5", '"1,5"'), "'1,5'.*decimal=','"),
        (CLEAN.replace("2020-01-05", "05/01/2020"), "not spelled like.*05/01/2020"),
    ],
)
def test_other_spellings_name_their_cause(text, cause):
    with pytest.raises(DataError, match=cause):
        read(text)


def test_the_remedy_for_a_european_file_works():
    assert read(SEMICOLONS.replace(".", ","), sep=";", decimal=",") == read(CLEAN)


def test_columns_shifted_by_a_trailing_separator_are_pointed_out():
    with pytest.warns(ModelWarning, match="index_col=False"):
        as_frame(pd.read_csv(io.StringIO(HEADER + "\n" + BODY.replace("\n", ",\n"))))


def test_sound_tables_pass_in_silence():
    frame = pd.read_csv(io.StringIO(CLEAN))
    saved_with_index = pd.read_csv(io.StringIO(frame[["z"]].to_csv()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for table in (saved_with_index, frame.set_index(["place", "date"]), frame[["place"]]):
            assert as_frame(table) is table


def test_padded_headers_are_left_alone_in_the_input():
    frame = pd.DataFrame({" a": [1]})
    assert list(as_frame(frame)) == ["a"]
    assert list(frame) == [" a"]


def test_polars_keeps_values_order_and_time_zone():
    import polars as pl

    table = pl.DataFrame(
        {
            "n": [1, None],
            "flag": [True, None],
            "size": pl.Series(["low", "high"], dtype=pl.Enum(["low", "high"])),
            "day": [datetime.date(1970, 1, 3), None],
            "at": [datetime.datetime(1970, 1, 2, 1)] * 2,
        }
    ).with_columns(pl.col("at").dt.replace_time_zone("Europe/Paris"))
    for frame in (as_frame(table), as_frame(table.lazy())):
        np.testing.assert_equal(numeric(frame["n"], "n"), [1, np.nan])
        np.testing.assert_equal(numeric(frame["flag"], "flag"), [1, np.nan])
        assert Levels.learn(frame["size"], "size").labels == ("low", "high")
        np.testing.assert_equal(Axis.learn(frame["day"], "d").encode(frame["day"]), [2, np.nan])
        assert frame["at"][0] == pd.Timestamp("1970-01-02", tz="UTC")


def test_a_dict_of_single_values_is_one_row():
    assert as_frame({"t": 2008, "g": "a"}).to_numpy().tolist() == [[2008, "a"]]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pd.DataFrame({"a": []}), "empty"),
        ({}, "empty"),
        (pd.DataFrame([[1, 2]], columns=["a", "a "]), "more than one column named 'a'"),
        ({"a": [1, 2], "b": [1]}, "sizes"),
        ("panel.csv", "read_csv"),
        (np.eye(2), "named columns"),
        (pd.DataFrame({("a", "b"): [1]}), "several rows of headers"),
    ],
)
def test_what_is_no_table_is_refused(data, cause):
    with pytest.raises(DataError, match=cause):
        as_frame(data)


def test_an_absent_column_gets_a_hint():
    frame = pd.DataFrame({"income": [1], "year": [2]}).set_index("year")
    with pytest.raises(DataError, match="Did you mean 'income'"):
        require_columns(frame, ["incme"])
    with pytest.raises(DataError, match="reset_index"):
        require_columns(frame, ["year"])


def test_one_mask_covers_every_column():
    frame = pd.DataFrame(
        {"y": [1, np.nan, 3, 4], "g": ["a", None, " ", "b"], "unused": None}, index=[5, 5, 6, 6]
    )
    with pytest.warns(ModelWarning, match=r"2 of 4 rows.*y: 1, g: 2"):
        mask = complete_rows(frame, ["y", "g", "y"])
    assert (mask.keep.tolist(), mask.dropped) == ([True, False, False, True], 2)
    with pytest.raises(DataError, match="index 5, 6"):
        complete_rows(frame, ["y", "g"], missing="raise")
    with pytest.raises(DataError, match=r"No complete row.*unused: 4"):
        complete_rows(frame, ["y", "unused"])
    with pytest.raises(ValueError, match="missing='omit'"):
        complete_rows(frame, ["y"], missing="omit")
