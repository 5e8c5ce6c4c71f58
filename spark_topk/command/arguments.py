"""The command line."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError

from spark_topk import __version__

FILE_FORMATS = ["parquet", "orc", "json", "csv"]
EXIT_CODES = """exit codes: 0 done; 1 unexpected failure; 2 bad arguments or input; 3 the index or
checkpoint is missing, damaged or in the way; 4 the scorer failed; 130 interrupted"""


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name, value


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _sizes(text: str) -> list[int]:
    return list(map(int, _names(text)))


def parser() -> ArgumentParser:
    top = ArgumentParser(
        prog="spark-topk",
        description="Index a table once, then find its top k rows under any model.",
        epilog=EXIT_CODES,
    )
    top.add_argument("--version", action="version", version=__version__)
    top.add_argument("--script", action="store_true", help="print the file to give to spark-submit")
    spark = ArgumentParser(add_help=False)
    spark.add_argument("--master", help="for a direct run; by default what spark-submit set")
    spark.add_argument("--conf", type=_pair, action="append", default=[], metavar="NAME=VALUE")
    commands = top.add_subparsers(dest="command")
    _build(commands.add_parser("build", parents=[spark], help="index a table"))
    _query(commands.add_parser("query", parents=[spark], help="find the top k rows"))
    info = commands.add_parser("info", parents=[spark], help="check and describe an index")
    info.add_argument("index")
    return top


def _build(command: ArgumentParser) -> None:
    add = command.add_argument
    add("source", help="a file, a folder or a catalog table")
    add("index", help="the folder to build in")
    add("--format", choices=[*FILE_FORMATS, "table"], help="by default from the file names")
    add(
        "--option",
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="for the reader",
    )
    add("--spark-reader", action="store_true", help="read CSV or JSON with Spark's own reader")
    add("--features", type=_names, metavar="A,B", help="the columns to cluster on")
    add("--clusters", type=int)
    add("--seed", type=int, default=0)
    add("--overwrite", action="store_true", help="replace an index that is there")


def _query(command: ArgumentParser) -> None:
    command.add_argument("index")
    command.add_argument("-k", "--k", type=int, required=True, help="the number of rows to find")

    add = command.add_mutually_exclusive_group(required=True).add_argument
    add("--score", metavar="SQL", help="a SQL expression")
    add("--scorer", metavar="MODULE:NAME", help="a UDF, a model, or a function of a pandas frame")
    add("--model", metavar="FILE", help="XGBoost, PyTorch or a pickled estimator that you trust")

    add = command.add_argument_group("models").add_argument
    add("--inputs", type=_names, metavar="A,B", help="the columns that the model takes")
    add("--model-output", choices=["probability", "value", "margin"])
    add("--label", help="the class or output to rank by")
    add("--input-shape", type=_sizes, metavar="C,H,W", help="of one row, for PyTorch")
    add("--batch-size", type=int)
    add("--device", choices=["auto", "cpu", "cuda"], default="auto")

    add = command.add_argument_group("search").add_argument
    add("--max-rows", type=int)
    add("--max-seconds", type=float)
    add("--target-recall", type=float, help="0.95 if no limit is given; 1 is exact")
    add("--where", metavar="SQL")
    add("--ascending", action="store_true")
    add("--strategy", default="guided")
    add("--seed", type=int, default=0)
    add("--score-col", default="score")
    add("--checkpoint", metavar="FOLDER", help="save every round here, and resume from it")
    add("--no-verify-checkpoint", dest="verify_checkpoint", action="store_false")

    add = command.add_argument_group("output").add_argument
    add("--output", metavar="FOLDER", help="write the rows here, in place of printing them")
    add("--output-format", choices=FILE_FORMATS, help="by default from its name, or Parquet")
    add("--overwrite", action="store_true", help="replace an earlier output")
    add("--report", metavar="FILE", help="write a JSON report of the run, on the driver")
