import gzip
import json
from datetime import date

import joblib
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from spark_topk import InvalidArgumentError, cli
from spark_topk.command.tables import read_table
from tests.helpers import ROOT, ids, sparks_answer

CSV = (
    'name,price,sold,note\nZoë,1234.5,2024-02-01,"two\nlines"\n'
    'Al,-7,2024-02-13,\n"B, ""C""",0.25,,x\n'  # Quotes within quotes, and empty fields.
)
ROWS = [
    ("Zoë", 1234.5, date(2024, 2, 1), "two\nlines"),
    ("Al", -7.0, date(2024, 2, 13), None),
    ('B, "C"', 0.25, None, "x"),
]
EUROPEAN = (
    'name;price;sold;note\nZoë;1.234,5;2024-02-01;"two\nlines"\n'
    'Al;-7;2024-02-13;\n"B, ""C""";0,25;;x\n'  # The same table.
)
JSON = '{"name": "Zoë", "n": 9007199254740993}\n{"name": null, "tags": [1.5], "a.b": true}\n'


def read(spark, folder, data, name="table.csv", **options):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return read_table(spark, str(folder / name), None, options, False)


def run(*arguments):
    try:
        cli.main(list(map(str, arguments)))
    except SystemExit as stopped:
        return stopped.code
    return 0


@pytest.mark.parametrize(
    ("data", "options"),
    [
        pytest.param(CSV, {}, id="clean", marks=pytest.mark.core),
        pytest.param(CSV.encode("utf-8-sig"), {}, id="byte-order mark"),
        pytest.param(CSV.replace("\n", "\r\n").encode("utf-16"), {}, id="UTF-16 and CRLF"),
        pytest.param(CSV.encode("utf-16-be"), {}, id="UTF-16 without a mark"),
        pytest.param(CSV.encode("cp1252"), {"encoding": "cp1252"}, id="code page"),
        pytest.param(gzip.compress(CSV.encode()), {}, id="gzip"),
        pytest.param(EUROPEAN, {}, id="semicolons and decimal commas"),
        pytest.param("sep=;\n" + EUROPEAN, {}, id="Excel's hint"),
        pytest.param("\n" + CSV.replace("\nAl", "\n\n,,,\nAl") + "\n\n", {}, id="blank lines"),
        pytest.param("Sales, 2024\n\n" + CSV, {}, id="title"),
        pytest.param(CSV + "Total,1227.75,,\n", {"totalRow": "drop"}, id="total"),
        pytest.param("Sales,,,\n" + CSV, {}, id="padded title"),
        pytest.param(
            CSV.replace("2024-02-01", "1/2/2024").replace("2024-02-13", "13/2/2024"),
            {"dateFormat": "d/M/yyyy"},
            id="local dates",
        ),
    ],
)
def test_csv_as_people_save_it_gives_the_clean_files_rows(spark, tmp_path, data, options):
    table = read(spark, tmp_path, data, **options)
    assert table.columns == ["name", "price", "sold", "note"]
    assert table.collect() == ROWS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CSV.encode("cp1252"), r"line 2 is not utf-8 \(byte 0xEB\).*encoding="),
        ("a;b\nx;1.234\n", "'1.234' on line 2.*decimal mark is not clear"),
        ('a,b\nx,"1,234"\n', "decimal mark is not clear"),
        ("a,b\nx,01/02/2024\n", "dateFormat="),
        ("a,b\nx,2024-02-31\n", "not a date"),
        ("a,b\nx,$5\n", "a number with a unit"),
        ("a,b\n" + "x,1\n" * 9 + "x,ten\n", "'ten' on line 11.*among numbers"),
        ("a,b\nx,1\ny,2\nz,3,4\n", "line 4 has 3 fields"),
        ('a,b\nx,"open\ny,2\n', "unclosed quote"),
        ("a,b\nx,1\nTotal,1\n", "line 3 looks like a total"),
        ("x,1\ny,2\n", "may be a row of data"),
        ("a,b;c\nx,y;z\n", "could be its separator"),
    ],
)
def test_unclear_csv_is_refused_with_the_cause(spark, tmp_path, data, message):
    with pytest.raises(InvalidArgumentError, match=message):
        read(spark, tmp_path, data)


def test_codes_stay_text_and_options_settle_what_is_unclear(spark, tmp_path):
    options = {"header": "false", "decimal": ",", "text": "_c2", "nullValue": "?"}
    table = read(spark, tmp_path, "007;1.234;$5;9007199254740993\n12;?;$6;NA\n", **options)
    assert table.collect() == [("007", 1234, "$5", 9007199254740993), ("12", None, "$6", None)]


@pytest.mark.core
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_lines_in_any_encoding(spark, tmp_path, encoding):
    table = read(spark, tmp_path, JSON.replace("\n", "\r\n\r\n").encode(encoding), "table.jsonl")
    assert table.columns == ["a.b", "n", "name", "tags"]
    assert table.collect() == [(None, 9007199254740993, "Zoë", None), (True, None, None, [1.5])]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("Export\n" + JSON, "line 1 is not"),
        (JSON[:-9], "line 2 is not"),
        (JSON + '{"n": "3"}', "'n' is text"),
    ],
)
def test_bad_json_lines_are_refused_with_the_line(spark, tmp_path, data, message):
    with pytest.raises(InvalidArgumentError, match=message):
        read(spark, tmp_path, data, "table.jsonl")


@pytest.mark.parametrize("kind", ["parquet", "orc", "json", "csv", "table"])
def test_every_source_is_read(spark, tmp_path, kind):
    table = spark.range(4, numPartitions=2)
    if kind == "table":
        table.write.saveAsTable("from_catalog")
    else:
        table.write.option("header", True).save(str(tmp_path / "t"), kind)
    source = "from_catalog" if kind == "table" else str(tmp_path / "t")
    for native in (False, True):
        assert sorted(ids(read_table(spark, source, None, {}, native))) == [0, 1, 2, 3]


def test_build_info_and_query_with_output_and_report(spark, tmp_path, capsys):
    (tmp_path / "in.csv").write_text(EUROPEAN)
    index, best, report = (tmp_path / name for name in ("index", "best.csv", "report.json"))
    assert run("build", tmp_path / "in.csv", index, "--features", "price") == 0
    assert run("info", index) == 0
    assert "features        price" in capsys.readouterr().out
    query = ["query", index, "-k", 2, "--score", "price * 2", "--output", best, "--report", report]
    assert run(*query) == 0
    written = read_table(spark, str(best), None, {}, False)
    assert written.collect() == [(*ROWS[0], 2469), (*ROWS[2], 0.5)]
    facts = json.loads(report.read_text())
    assert (facts["exact"], facts["kth_score"], facts["history"][0]["rows_scored"]) == (
        True,
        0.5,
        3,
    )
    assert (run(*query), run(*query, "--overwrite")) == (2, 0)
    assert run(*query, "--overwrite", "--output", tmp_path) == 2


def total(frame):
    return frame.x + frame.y


def broken(frame):
    raise KeyError("horsepower")


def test_a_scorer_can_be_a_function_or_a_model_file(index, listings, tmp_path, capsys):
    torch, xgboost = pytest.importorskip("torch"), pytest.importorskip("xgboost")
    frame = listings.where("id < 30").select("x", "y").toPandas()
    joblib.dump(
        LogisticRegression().fit(frame[["x"]], np.where(frame.x > 0.5, "a", "b")),
        tmp_path / "m.joblib",
    )
    xgboost.XGBRegressor().fit(frame[["x"]], frame.x).save_model(tmp_path / "m.ubj")
    torch.save(torch.nn.ReLU(), tmp_path / "m.pt")
    for score, arguments in [
        ("x + y", ["--scorer", f"{__name__}:total", "--inputs", "x,y"]),
        ("x", ["--model", tmp_path / "m.joblib", "--label", "a"]),
        ("x", ["--model", tmp_path / "m.ubj"]),
        ("y", ["--model", tmp_path / "m.pt", "--inputs", "y"]),
    ]:
        assert run("query", index.path, "-k", 1, "--where", "id < 30", *arguments) == 0
        best = sparks_answer(listings, score, 1, where="id < 30").first()
        assert str(best.y) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["info", "{tmp}"], 3, "no finished index"),
        (["build", "{tmp}/none.csv", "{tmp}"], 2, "no file"),
        (["build", "no_such_table", "{tmp}"], 2, "no_such_table"),
        (["query", "{index}", "-k", "0", "--score", "x"], 2, "k must be"),
        (["query", "{index}", "-k", "1"], 2, "--scorer"),
        (["query", "{index}", "-k", "1", "--scorer", "nowhere:f"], 2, "--py-files"),
        (["query", "{index}", "-k", "1", "--model", "{tmp}/none.pkl"], 2, "Cannot load"),
        (
            ["query", "{index}", "-k", "1", "--scorer", f"{__name__}:broken", "--inputs", "x"],
            4,
            "horsepower",
        ),
    ],
)
def test_failures_have_a_message_and_an_exit_code(
    index, tmp_path, capsys, arguments, code, message
):
    assert run(*(word.format(tmp=tmp_path, index=index.path) for word in arguments)) == code
    assert message in capsys.readouterr().err


def test_the_databricks_job_passes_arguments_that_the_command_takes():
    task = json.loads((ROOT / "conf/databricks-job.json").read_text())["tasks"][0]
    assert cli.parser().parse_args(task["python_wheel_task"]["parameters"]).k == 250
