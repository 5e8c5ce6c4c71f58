"""The score that the command's arguments describe."""

from __future__ import annotations

import importlib
import os
import sys
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import Column

from spark_topk import checks, scorers
from spark_topk.errors import InvalidArgumentError, TopKError
from spark_topk.scorers.udf import Scorer, pick_output
from spark_topk.session import is_column, pandas_udf, quoted


def score_from(args: Namespace, columns: list[str]) -> Column | str:
    if args.score is not None:
        return str(args.score)
    found = _load(Path(args.model)) if args.model else _import(args.scorer)
    if is_column(found) or isinstance(found, str):
        score: Column | str = found
        return score
    inputs = [checks.column("input", name, columns) for name in args.inputs or []]
    return _as_scorer(found, inputs, args)(*map(quoted, inputs))


def _import(spec: str) -> Any:
    module, _, name = spec.partition(":")
    if not module or not name:
        raise InvalidArgumentError(f"--scorer must be module:name, not {spec!r}.")
    sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InvalidArgumentError(
            f"Cannot import {spec!r}: {error}. Put the module in the current folder, install it, "
            "or pass it to spark-submit with --py-files."
        ) from error


def _load(file: Path) -> Any:
    try:
        if file.suffix in (".json", ".ubj"):
            return checks.optional_module("xgboost", "xgboost").Booster(model_file=file)
        if file.suffix in (".pt", ".pth"):
            torch = checks.optional_module("torch", "torch")
            with zipfile.ZipFile(file) as archive:
                scripted = any(name.endswith("/constants.pkl") for name in archive.namelist())
            return (
                torch.jit.load(file, "cpu")
                if scripted
                else torch.load(file, "cpu", weights_only=False)
            )
        return importlib.import_module("joblib").load(file)
    except TopKError:
        raise
    except Exception as error:
        raise InvalidArgumentError(
            f"Cannot load the model {str(file)!r}: {str(error).splitlines()[:1]}. It should be "
            "XGBoost (.json, .ubj), PyTorch (.pt, .pth) or a pickled estimator."
        ) from error


def _as_scorer(found: Any, inputs: list[str], args: Namespace) -> Scorer:
    given = {"output": args.model_output, "batch_size": args.batch_size, "label": args.label}
    options = {name: value for name, value in given.items() if value is not None}
    if args.label is not None:
        classes = {str(known): known for known in getattr(found, "classes_", [])}
        options["label"] = classes.get(
            args.label, int(args.label) if args.label.isdecimal() else args.label
        )
    if hasattr(found, "inplace_predict") or hasattr(found, "get_booster"):
        return scorers.from_xgboost(found, device=args.device, **options)
    if hasattr(found, "predict"):
        return scorers.from_sklearn(found, **options)
    if not callable(found):
        raise InvalidArgumentError(f"A {type(found).__name__} is not a model, a UDF or a function.")
    if not inputs:
        raise InvalidArgumentError("Name the scorer's columns with --inputs.")
    if hasattr(found, "state_dict"):
        return scorers.from_torch(
            found, input_shape=args.input_shape, device=args.device, **options
        )
    if hasattr(found, "evalType"):
        udf: Scorer = found
        return udf

    def score(*values: pd.Series) -> pd.Series:
        frame = pd.concat(values, axis=1, keys=inputs)
        return pd.Series(pick_output(found(frame), len(frame), None))

    score.__name__ = getattr(found, "__name__", "score")
    return pandas_udf(score, "double")
