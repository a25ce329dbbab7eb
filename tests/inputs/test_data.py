"""Data as people have it: the clean input's result, or an error that names the cause."""

import pickle

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from tests.support.clean import CLEAN, assert_same, data, edges, model, numbers


def spelt(column, no, yes):
    return column.map({0: no, 1: yes})


def in_arrow(column, dtype):
    pytest.importorskip("pyarrow")
    return column.astype(f"{dtype}[pyarrow]")


def with_value(column, value, row=3):
    frame = data().astype({column: object})
    frame.loc[row, column] = value
    return frame.infer_objects()


@pytest.mark.parametrize(
    "recode",
    [
        lambda c: c.astype(bool),
        lambda c: c.astype(float),
        lambda c: c.astype("float32"),
        lambda c: c.astype("uint8"),
        lambda c: c.astype("Int8"),
        lambda c: c.astype("boolean"),
        lambda c: in_arrow(c, "bool"),
        lambda c: c.astype(str),
        lambda c: in_arrow(spelt(c, "0.0", " 1 "), "string"),
        lambda c: spelt(c, "FALSE", "True"),
        lambda c: pd.Series(np.where(c, np.where(c.index % 2, " yes", "YES\xa0"), "No ")),
        lambda c: pd.Categorical(spelt(c, "no", "yes"), ["yes", "maybe", "no"]),
        lambda c: pd.Categorical(c, [1, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*compared with a number")
def test_binary_columns(recode):
    assert_same(data().assign(X=lambda d: recode(d.X), Y=lambda d: recode(d.Y)))


@pytest.mark.parametrize(
    ("control", "treated", "condition"),
    [
        ("control", "Info", "X == 'control'"),
        ("b", "a", "X != 'a'"),
        ("Control ", "info", "X == 0"),
        (1, 2, "X == 1"),
        (1, 0, "X == 1"),
    ],
)
def test_any_two_labels_with_treated(control, treated, condition):
    frame = data().assign(X=lambda d: spelt(d.X, control, treated))
    assert_same(frame, formula=f"Y ~ exposure(W, threshold=3) | {condition}", treated=treated)


def labelled():
    return data().assign(
        Y=lambda d: spelt(d.Y, "No", "Yes"), village=lambda d: "Aldéa " + d.village.astype(str)
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16", "sep": "\t"},
        {"encoding": "cp1252", "sep": ";", "decimal": ","},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "reading",
    [{}, {"dtype": str}, {"dtype_backend": "pyarrow"}, {"dtype_backend": "numpy_nullable"}],
    ids=str,
)
def test_csv_files_with_blank_rows(tmp_path, options, reading):
    if "pyarrow" in reading.values():
        pytest.importorskip("pyarrow")
    frame = (
        labelled()
        .astype({"id": "Int64", "X": "Int64"})
        .reindex([*range(50), -1, *range(50, 128), -2])
    )
    frame.to_csv(tmp_path / "units.csv", index=False, **options)
    assert_same(pd.read_csv(tmp_path / "units.csv", **options, **reading))


def test_excel_stata_parquet_and_polars(tmp_path):
    polars, _ = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    labelled().to_excel(tmp_path / "a.xlsx", index=False)
    assert_same(pd.read_excel(tmp_path / "a.xlsx"))
    narrow = data().astype({"id": "float32", "X": "int8", "Y": "int8"})
    narrow.to_stata(
        tmp_path / "a.dta",
        write_index=False,
        value_labels={"X": {0: "sin", 1: "con"}, "Y": {0: "No", 1: "Yes"}},
    )
    assert_same(pd.read_stata(tmp_path / "a.dta"), treated="con")
    assert_same(pd.read_stata(tmp_path / "a.dta", convert_categoricals=False))
    labelled().to_parquet(tmp_path / "a.parquet")
    assert_same(pd.read_parquet(tmp_path / "a.parquet", dtype_backend="pyarrow"))
    assert_same(
        polars.read_parquet(tmp_path / "a.parquet"),
        ai.Network.from_edges(polars.from_pandas(edges())),
    )
    assert_same(polars.scan_parquet(tmp_path / "a.parquet"))


@pytest.mark.parametrize(
    "reindex",
    [
        lambda d: d.sample(frac=1, random_state=1),
        lambda d: d.set_axis([0] * len(d)),
        lambda d: d.set_axis([f"row {i}" for i in d.index]),
        lambda d: d.set_index(["village", "id"]),
        lambda d: d.rename(columns=" {} ".format),
    ],
)
def test_order_index_and_headers(reindex):
    assert_same(reindex(data()))


def test_odd_column_names():
    frame = data().rename(columns={"Y": "a acheté (%)", "X": "lambda", "village": "class"})
    formula = "`a acheté (%)` ~ exposure(W, threshold=3, among='class > 0') | lambda == 0"
    assert_same(
        frame,
        formula=formula,
        design=ai.Stratified("class"),
        subset="class >= 1 & `class` in [1,2,3,4,5,6,7,8]",
    )


ID_FORMS = [
    lambda c: c,
    lambda c: c.astype(float),
    lambda c: c.astype(str),
    lambda c: c.astype(float).astype(str),
    lambda c: c.astype("category"),
]


@pytest.mark.parametrize("in_data", ID_FORMS)
@pytest.mark.parametrize("in_edges", ID_FORMS[:3])
def test_ids_of_different_types(in_data, in_edges):
    assert_same(
        data().assign(id=lambda d: in_data(d.id)), ai.Network.from_edges(edges().apply(in_edges))
    )


@pytest.mark.parametrize("offset", [2**60, 10**25])
@pytest.mark.filterwarnings("ignore:.*a blank end")
def test_long_ids_keep_every_digit(offset):
    frame = data().assign(id=lambda d: [offset + i for i in d.id.tolist()])
    assert_same(frame, ai.Network.from_edges(edges().map(lambda i: str(offset + i))))
    pairs = [(offset + a, offset + b) for a, b in edges().to_numpy().tolist()]
    assert_same(frame, ai.Network.from_edges([*pairs, (offset + 10, None)]))
    with pytest.raises(ai.DataError, match="lost their last digits"):
        model(frame, ai.Network.from_edges(edges() + float(offset)))


def test_zero_padded_ids_match_as_text_and_are_ambiguous_beside_numbers():
    padded = data().assign(id=lambda d: d.id.map("{:03}".format))
    assert_same(padded, ai.Network.from_edges(edges().map("{:03}".format)))
    with pytest.raises(ai.DataError, match=r"ambiguous.*'0\d\d'.*dtype=str"):
        model(padded, ai.Network.from_edges(edges(), unknown="drop"))
    with pytest.raises(ai.DataError, match="ambiguous"):
        model(data(), ai.Network.from_edges(edges().map("{:03}".format)))
    with pytest.raises(ai.DataError, match="ambiguous"):
        model(with_value("id", "011"))


def test_strata_in_any_form():
    frame = data().assign(
        unused=lambda d: pd.Categorical(d.village, range(20, -1, -1)),
        spaced=lambda d: d.village.astype(str) + np.where(d.index % 2, " v", "\xa0v "),
        a=lambda d: d.village % 3,
        b=lambda d: d.village // 3,
    )
    for strata in ("unused", "spaced", ["a", "b"]):
        assert_same(frame, design=ai.Stratified(strata))


def test_strata_without_positivity_are_excluded_and_listed():
    extra = pd.DataFrame({"id": [1, 2, 3], "village": [20, 21, 21], "X": [0, 1, 1], "Y": 1})
    result = model(pd.concat([data(), extra]), formula="Y ~ X").fit()
    assert result.excluded["unit"].tolist() == [1, 2, 3]
    assert result.excluded["reason"].str.contains("positivity").all()
    assert result.params.item() == pytest.approx(model(formula="Y ~ X").fit().params.item())


def test_float32_values_mean_the_decimal_that_was_typed():
    frame = data().assign(score=lambda d: np.where(d.Y, 0.2, 0.1).astype("float32"))
    assert_same(frame, formula="I(score > 0.1) ~ exposure(W, threshold=3) | X == 0")


@pytest.mark.parametrize(
    "outcome",
    [
        "Y == 1",
        "not Y == 0",
        "2 * Y - 1 > -0.5",
        "0.5 < Y <= 1",
        "Y == 1 & id > 0 | id < 0",
        "Y %in% c(1, 7)",
        "word == 'BOUGHT'",
        "Y",
    ],
)
def test_outcome_conditions(outcome):
    frame = data().assign(word=lambda d: spelt(d.Y, "declined", "bought "))
    assert_same(frame, formula=f"I({outcome}) ~ exposure(W, threshold=3) | X == 0")


@pytest.mark.parametrize(
    ("frame", "options", "says"),
    [
        (with_value("X", 2), {}, r"'X' must have two arms, but has 3"),
        (data().assign(X=lambda d: spelt(d.X, "a", "b")), {}, "'X'.*treated="),
        (
            data().assign(X=lambda d: spelt(d.X, "control", "info")),
            {"treated": "inof"},
            "Did you mean 'info'",
        ),
        (with_value("X", np.nan), {}, rf"'X' is missing for 1 unit \({data().id[3]}\)"),
        (with_value("village", None), {}, rf"'village' is missing for 1 unit \({data().id[3]}\)"),
        (with_value("id", data().id[0]), {}, rf"'id' has repeated ids: {data().id[0]}"),
        (with_value("id", None), {}, "'id' is missing in rows 3"),
        (data().set_axis([0] * 128), {"ids": None}, "index has repeated ids.*ids="),
        (data().assign(village=["North", "north"] * 64), {}, "'North' and 'north'"),
        (
            data().assign(p="0,5"),
            {"design": ai.Bernoulli("p")},
            "'p' has decimal commas.*decimal=','",
        ),
        (data().assign(s="1,5"), {"formula": "I(s > 1) ~ X"}, "'s' has decimal commas"),
        (data(), {"design": ai.Stratified("vilage")}, "Did you mean 'village'"),
        (data(), {"formula": "y ~ X"}, "Did you mean 'Y'"),
        (data(), {"formula": "Y ~ exposure(w) | X"}, "Did you mean 'W'"),
        (data(), {"missing": "dorp"}, "Did you mean 'drop'"),
        (data(), {"formula": "Y ~ village + X"}, "'X' and 'village'.*no covariates"),
        (data(), {"formula": "Y ~ exposure(W) | X + village"}, "no covariates"),
        (data(), {"formula": "Y ~ exposure(W)"}, "treatment='X'"),
        (data(), {"formula": "Y ~ exposure(village) | X"}, "numeric column.*Network.from_edges"),
        (data(), {"formula": "Y ~ exposure(W) | X == 2"}, "never has the value 2"),
        (data(), {"formula": "Y ~ saturation(at_least=0.5) | X"}, "TwoStage"),
        (data(), {"formula": "Y ~ X | X"}, "can vary under the condition"),
        (data(), {"formula": "Y ~ exposure(W) | X + neighbors(W)"}, "can vary under the condition"),
        (data(), {"formula": "Y ~ exposure(W, 9) | X"}, "No unit can be analysed"),
        (data(), {"formula": "Y ~ X", "subset": f"id == {data().id[0]}"}, "arm is empty"),
        (data(), {"subset": "village > 99"}, "no units"),
        (data(), {"subset": "X == 0"}, "bias the bound"),
        (data(), {"subset": "village > 1 & Y == 1"}, "bias the bound"),
        (data(), {"subset": data().X == 0}, "bias the bound"),
        (data(), {"subset": (data().X == 0) & (data().village > 1)}, "chosen by treatment"),
        (data(), {"subset": [True, False]}, "wrong size"),
        (data(), {"formula": "Y ~ exposure(W, among='Y == 1') | X"}, "bias the bound"),
        (data(), {"design": ai.Stratified("X")}, "treatment or the outcome"),
        (data(), {"design": ai.Complete}, "brackets included"),
        (pd.concat([data(), data().Y], axis=1), {}, "2 columns are called 'Y'"),
        (pd.DataFrame({"id;X;Y": ["1;0;1"]}), {}, "sep=';'"),
        (data().to_numpy(), {}, "must be a data frame"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_cause_and_the_fix(frame, options, says):
    with pytest.raises(ai.InterferenceError, match=says) as caught:
        model(frame, **options).fit()
    assert isinstance(caught.value, ValueError)


def test_missing_values_that_do_not_matter():
    outsider = pd.DataFrame({"id": [1], "village": [np.nan], "X": [np.nan], "Y": [np.nan]})
    assert_same(pd.concat([data(), outsider]), subset="id != 1")


def test_a_mask_is_aligned_by_its_index():
    mask = data().village > 2
    expected = numbers(model(subset="village > 2"))
    for given in (mask.iloc[::-1], mask.to_numpy(), mask.tolist()):
        assert numbers(model(subset=given)) == expected


def test_a_unit_without_an_outcome_stays_in_design_and_network():
    frame = with_value("Y", np.nan)
    with pytest.warns(ai.DataWarning, match="does not affect who is missing"):
        dropped = model(frame)
    assert numbers(dropped) == pytest.approx(numbers(model(subset=frame.Y.notna())))
    assert numbers(dropped)[0] == CLEAN[0] - 1
    assert dropped.fit().excluded.iloc[0].tolist()[::2] == [frame.id[3], "missing outcome"]
    with pytest.raises(ai.DataError, match="missing='worst'"):
        model(frame, missing="raise")


def test_missing_rates_that_differ_by_arm_are_pointed_out():
    frame = data().assign(Y=lambda d: d.Y.mask((d.X == 1) & (d.index % 2 == 0)))
    with pytest.warns(ai.DataWarning, match="differ by arm"):
        model(frame)


def test_worst_case_is_the_least_favourable_filling():
    frame = data().assign(Y=lambda d: d.Y.mask(d.index < 6))
    worst = model(frame, formula="Y ~ X", missing="worst")
    filled = model(frame.assign(Y=frame.Y.fillna(1 - frame.X)), formula="Y ~ X")
    assert numbers(worst) == pytest.approx(numbers(filled))


def test_inputs_are_neither_changed_nor_watched():
    frame, links = data(), edges()
    before = pickle.dumps((frame, links))
    built = model(frame, ai.Network.from_edges(links))
    built.summary()
    assert pickle.dumps((frame, links)) == before
    frame.loc[:, "Y"], frame.loc[:, "village"], links.loc[:, "friend"] = 0, 1, 10
    assert numbers(built) == CLEAN


def test_dates_in_conditions():
    frame = data().assign(
        day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.village, "D")
    )
    assert numbers(model(frame, subset="day >= '2020-01-04'")) == numbers(
        model(subset="village >= 3")
    )
