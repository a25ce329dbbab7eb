"""Columns and frames that could be misread: the clean result, or a word on why not."""

import io
import warnings
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from agnostic_interference._inputs.data.conditions import evaluate
from agnostic_interference._inputs.data.table import Table
from agnostic_interference._inputs.formula.expression import parse_condition
from tests.support.clean import assert_same, data, model

pytestmark = pytest.mark.filterwarnings("error::agnostic_interference.DataWarning")


def holds(condition, **columns):
    frame = pd.DataFrame(columns).assign(other=0)
    return evaluate(parse_condition(condition), Table(frame)).tolist()


def groups(labels, name="g"):
    return Table(pd.DataFrame({name: labels, "other": 0})).labels(name).codes.tolist()


@pytest.mark.parametrize("text", ["NA", " NA ", ".", ".a", "nan", "<NA>", "N/A", "#DIV/0!", "NULL"])
def test_text_for_missing_is_missing_in_every_kind_of_column(text):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        assert holds("a == 'idle'", a=["idle", "busy", text]) == [1, 0, -1]
        assert holds("a > 1", a=["2.5", "1", text]) == [1, 0, -1]
        assert holds("a", a=["YES", "NO", text]) == [1, 0, -1]
        assert holds("a > '2020-01-01'", a=["2020-02-01", "2019-02-01", text]) == [1, 0, -1]
        assert groups(["1", text, "2"]) == groups(["Lima", text, "Quito"]) == [0, -1, 1]
    assert ["read as missing" in str(warning.message) for warning in seen] == [True] * 6


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("g", ["ZA", "NA", "NO"]),
        ("g", ["EMEA", "NA", "APAC"]),
        ("g", ["Europe", "NA", "Asia"]),
        ("country", ["Kenya", "NA", "Peru"]),
        ("g", ["Phrae", "Nan", "Tak"]),
        ("g", [1, "missing", 2]),
    ],
)
def test_labels_that_may_be_real_are_kept_with_a_warning(name, labels):
    with pytest.warns(ai.DataWarning, match="kept as a real label"):
        assert groups(labels, name) == [0, 1, 2]


def test_labels_that_are_named_or_plainly_real_get_no_warning():
    assert holds("a != 'NA'", a=["1", "2", "NA"]) == [1, 1, 0]
    assert holds("a == 'Cash'", a=["Cash", "None"]) == [1, 0]
    assert holds("a == 'cash'", a=["cash", "food", "none"]) == [1, 0, 0]
    scale = pd.Categorical(["None", "Lots", "Some"], ["None", "Some", "Lots"], ordered=True)
    assert holds("a >= 'Some'", a=scale) == [0, 1, 1]


def test_a_warning_comes_once_and_the_summary_repeats_it():
    frame = data().assign(age=["40"] * 127 + ["."])
    with pytest.warns(ai.DataWarning) as seen:
        built = model(frame, subset="age > 1 & age < 99")
    assert sum("the text '.'" in str(warning.message) for warning in seen) == 1
    assert "the text '.'" in " ".join(str(built.summary()).split())


def test_stata_missing_codes():
    file = io.BytesIO()
    pd.DataFrame({"a": [1.5, np.nan, 0]}).to_stata(file, write_index=False)
    coded = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    assert holds("a > 1", a=coded.a) == [1, -1, 0]


def labelled(*labels):
    return pd.Categorical(labels, labels, ordered=True)


@pytest.mark.parametrize("condition", ["a == 2", "a != 2", "a > 1", "1 >= a", "a in [2]"])
def test_a_code_that_yes_and_no_cannot_have_is_refused(condition):
    for column in (labelled("No", "Yes"), ["no", "yes"]):
        with pytest.raises(ai.FormulaError, match="convert_categoricals=False"):
            holds(condition, a=column)


@pytest.mark.parametrize(
    ("condition", "labels", "expected"),
    [
        ("a == 1", ("No", "Yes"), [0, 1]),
        ("a == 0", ("Yes", "No"), [0, 1]),
        ("a - 1 == 0", ("No", "Yes"), [0, 1]),
        ("a != 1", ("2019", "2020"), [1, 1]),
    ],
)
def test_a_number_against_value_labels_is_ambiguous(condition, labels, expected):
    with pytest.warns(ai.DataWarning, match="convert_categoricals=False"):
        assert holds(condition, a=labelled(*labels)) == expected


def test_a_number_against_a_labelled_treatment():
    frame = data().assign(X=lambda d: labelled("control", "cash")[d.X.to_numpy()])
    assert_same(frame, treated="cash")
    with pytest.warns(ai.DataWarning, match="1 stands for the treated arm"):
        model(frame, formula="Y ~ exposure(W) | X == 1", treated="cash")


def test_value_labels_without_doubt():
    for condition in ("a", "a == 'yes'", "a == True", "a != 0", "a > 0"):
        assert holds(condition, a=labelled("No", "Yes")) == [0, 1]
    with pytest.raises(ai.DataError, match="convert_categoricals=False"):
        holds("a > 1", a=labelled("low", "high"))


@pytest.mark.parametrize(
    "slip",
    [
        "São João.",
        "<b>São João</b>&nbsp;",
        "**São João**",
        "\x1b[32mSão João\x1b[0m",
        "Sao Joao",
        "São-João",
        "SÃ£o João",
        "S\ufffdo João",
        "São João\nsecond line",
        "Lakesdie",
    ],
)
def test_labels_that_nearly_match(slip):
    labels = [slip] + ["São João", "Lakeside"] * 5
    with pytest.warns(ai.DataWarning, match=r"nearly match.*\(1 row\) and .*\(5 rows\)"):
        assert len(set(groups(labels))) == 3


def test_a_condition_warns_only_of_its_own_label():
    column = ["south.", "south", "north"]
    assert holds("a == 'north'", a=column) == [0, 0, 1]
    with pytest.warns(ai.DataWarning, match="nearly match"):
        holds("a == 'south'", a=column)


def test_labels_that_only_resemble_each_other():
    labels = ["A", "A+", "A-", "-1", "1", "1_11", "11_1", "<5", ">5", "\u0915", "\u0915\u093f"]
    assert len(set(groups([*labels * 3, "Block B", *["Block A"] * 3]))) == len(labels) + 2
    assert groups(["v 12", *["v 1"] * 3]) == [0, 1, 1, 1]


def test_full_width_text_is_the_same_text():
    assert groups(["\uff41\uff42", "ab", "\uff11\uff12", 12]) == [0, 0, 1, 1]
    assert holds("a < 0", a=["\u22121.5", "\uff12"]) == [1, 0]


def test_infinities():
    assert groups([np.inf, 1, np.inf, 1]) == [0, 1, 0, 1]
    with pytest.warns(ai.DataWarning, match="has inf, each in one row"):
        groups([np.inf] + [1, 2] * 9)
    with pytest.warns(ai.DataWarning, match="a is infinite for 1 unit"):
        assert holds("a > 1", a=[np.inf, 0]) == [1, 0]
    with pytest.raises(ai.DataError, match="'id' is infinite in rows 1"):
        Table(pd.DataFrame({"id": [1, np.inf]}), "id")


def test_text_for_missing_ids():
    with pytest.raises(ai.DataError, match="'id' is missing in rows 1, 2"):
        Table(pd.DataFrame({"id": ["1", "NA", "NA"], "a": 1}), "id")
    assert len(Table(pd.DataFrame({"id": ["ZA", "NA"], "a": 1}), "id")) == 2


DAYS = pd.Series(pd.to_datetime(["2020-01-20", "2020-01-21", "2020-11-02", None]))


def arrow(column):
    pytest.importorskip("pyarrow")
    return column.convert_dtypes(dtype_backend="pyarrow")


@pytest.mark.parametrize(
    "form",
    [
        lambda c: c,
        lambda c: arrow(c).astype("date32[pyarrow]"),
        lambda c: arrow(c),
        lambda c: c.dt.tz_localize("Asia/Tokyo"),
        lambda c: arrow(c.dt.tz_localize("Asia/Tokyo")),
        lambda c: c.dt.date,
        lambda c: c.astype(object),
        lambda c: c.astype("category"),
        lambda c: c.dt.to_period("D"),
        lambda c: c.dt.strftime("%Y-%m-%d"),
        lambda c: c.dt.strftime(" %Y/%m/%d"),
        lambda c: c.dt.strftime("%Y-%m-%dT00:00:00+05:30"),
    ],
)
def test_dates_of_every_type(form):
    assert holds("a >= '2020-01-21'", a=form(DAYS)) == [0, 1, 1, -1]
    assert holds("'2020-01-20' < a < '2020-11-02'", a=form(DAYS)) == [0, 1, 0, -1]
    assert holds("a == '2020-01-21'", a=form(DAYS)) == [0, 1, 0, -1]
    assert holds("a < b", a=form(DAYS), b=DAYS[1]) == [1, 0, 0, -1]


def test_dates_from_polars():
    polars, _ = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    frame = polars.from_pandas(pd.DataFrame({"a": DAYS, "other": 0}))
    zoned = frame.with_columns(polars.col("a").dt.replace_time_zone("Asia/Tokyo"))
    for given in (frame, frame.cast({"a": polars.Date}), zoned):
        assert evaluate(parse_condition("a >= '2020-01-21'"), Table(given)).tolist() == [
            0,
            1,
            1,
            -1,
        ]


def test_categories_from_polars():
    polars = pytest.importorskip("polars")
    steps = polars.Series(["low", "high", None], dtype=polars.Enum(["low", "high"]))
    frame = polars.DataFrame({"a": steps, "b": steps.cast(polars.Categorical), "other": [0] * 3})
    for condition in ("a > 'low'", "b == 'high'"):
        assert evaluate(parse_condition(condition), Table(frame)).tolist() == [0, 1, -1]


def test_a_date_with_a_zone_is_an_instant():
    behind = DAYS.dt.tz_localize(timezone(timedelta(hours=-3, minutes=-30)))
    for column in (behind, behind.map(pd.Timestamp.isoformat, na_action="ignore")):
        assert holds("a == '2020-01-21T03:30Z'", a=column) == [0, 1, 0, -1]


@pytest.mark.parametrize(
    ("condition", "column", "says"),
    [
        ("a > '2020-01-21'", ["01/02/2020"], "dayfirst="),
        ("a > '2020-01-21'", [43851], "holds numbers.*1899-12-30"),
        ("a > 2020-01-21", [20200121], "date in quotes"),
        ("a > 2020", DAYS, "date with one in quotes"),
        ("a > '21/01/2020'", DAYS, "year-month-day"),
        ("a > 1", ["1,234.5", "12.5"], "thousands=','"),
        ("a > 1", ["1.234,5", "12,5"], r"decimal=',' and thousands='\.'"),
        ("a > 1", ["1,234"], "thousands=',' if.*decimal=',' if"),
        ("a > 1", ["12 kg"], "without units"),
        ("a == south", ["south"], "label in quotes"),
        ("a > 'm'", ["south"], "Text can only be =="),
        ("a == '1.2.12'", ["1.2.11"], "never has the value"),
        ("a == 'south'", [None], "is empty"),
    ],
)
def test_refusals_name_the_cause(condition, column, says):
    with pytest.raises(ai.InterferenceError, match=says):
        holds(condition, a=column)


CSV = data().to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.filterwarnings("ignore:Row 0 of the data")
@pytest.mark.parametrize(
    ("frame", "says"),
    [
        (read("Survey,,,\n,,,\n" + CSV), "names seem to be in row 1.*skiprows="),
        (read("Survey\n" + CSV), "skiprows="),
        (read("Who,Who,What,What\n" + CSV), "skiprows="),
        (read("Who,Who,What,What\n" + CSV, header=[0, 1]), r"2 rows.*get_level_values\(1\)"),
        (read(CSV, header=None), "header="),
        (read("sep=,\n" + CSV), "'sep=' line"),
        (read(CSV.replace(",", "\t")), r"sep='\\t'"),
        (read(HEADER + "\n" + BODY.replace("\n", ",\n")), "index_col=False"),
        (pd.concat([data(), read("id,village,X,Y\nTotal,,,7")]), "row of totals"),
        (read(CSV + CSV.replace("\n", "\n9")[:-1]), "the header repeated"),
    ],
    ids=range(10),
)
def test_misread_layouts_are_named(frame, says):
    with pytest.raises(ai.InterferenceError, match=says):
        model(frame)


X, Y = data().X.sum(), data().Y.sum()


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (CSV + f"Total,,{X},{Y}\n", "totals"),
        (CSV + f",,{X},{Y}\n", "totals"),
        (CSV + ",".join(map(str, data().sum())), "totals"),
        (CSV + f"Grand Total,,,{Y}\nMean,,{X / 128},{Y / 128}\n", "totals"),
        (CSV + ",,,\nSource: our survey of 2020,,,\n", "a note"),
        (f"{HEADER}\nHousehold,Village number,Offered?,Adopted?\n{BODY}", "a heading"),
    ],
    ids=range(6),
)
def test_rows_that_are_not_units_are_left_out(text, kind):
    with pytest.warns(ai.DataWarning, match=f"{kind}.*not a unit"):
        assert len(Table(read(text))) == 128
        assert_same(read(text))


def test_odd_units_at_the_ends_are_kept():
    firms = pd.DataFrame({"name": [*"abcdefghi", "Total"], "X": [0, 1] * 5, "sales": range(10)})
    for frame in (firms, firms.assign(sales=[1] * 9 + [500]), read(CSV + "12b,,,\n")):
        assert len(Table(frame)) == len(frame)


def test_real_experiments_raise_no_doubt(real_data):
    for file in real_data.glob("*/*.csv"):
        frame = pd.read_csv(file)
        assert len(Table(frame)) == len(frame)
