"""scikit-learn and XGBoost models as scorers."""

from __future__ import annotations

import shutil
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from spark_topk import checks
from spark_topk.errors import InvalidArgumentError
from spark_topk.scorers.devices import DEVICES, assigned_gpus, choose_device, task_cpus
from spark_topk.scorers.shipping import Parcel
from spark_topk.scorers.udf import Batched, Scorer, as_array, make_scorer, pick_output

METHODS = {"probability": "predict_proba", "value": "predict", "margin": "decision_function"}


def from_sklearn(
    model: Any, *, output: str = "auto", label: Any = None, batch_size: int = 10_000
) -> Scorer:
    """A fitted estimator or pipeline, or a function that loads one, as a pandas UDF.

    `output` is "probability", "value" or "margin"; "auto" means a classifier's probability and a
    regressor's value. `label` is the class to rank by; of two classes, the second by default.

        churn = from_sklearn(pipeline, label="yes")
        index.top_k(churn("plan", "tenure"), k=100)
    """
    parcel, inputs = _pack(model, output, label, batch_size)

    def prepare(loaded: Any) -> Batched:
        return _estimator(loaded, output, label, batch_size)

    def load() -> Batched:
        return parcel.open(prepare, output, label, batch_size, task_cpus())

    return make_scorer("sklearn_score", load, inputs)


def from_xgboost(
    model: Any,
    *,
    output: str = "auto",
    label: Any = None,
    batch_size: int = 10_000,
    device: str = "auto",
) -> Scorer:
    """An XGBoost model or Booster, or a function that loads one, as a pandas UDF.

    The options are those of `from_sklearn`. With `device="auto"` it runs on the task's GPU if
    Spark assigned one; "cuda" insists on a GPU.

        valuation = from_xgboost(model)
        index.top_k(valuation("mileage", "horsepower"), k=250)
    """
    checks.one_of("device", device, DEVICES)
    parcel, inputs = _pack(model, output, label, batch_size)

    def load() -> Batched:
        xgboost = checks.optional_module("xgboost", "xgboost")
        has_gpu = bool(assigned_gpus() or shutil.which("nvidia-smi"))
        chosen = choose_device(device, has_gpu and xgboost.build_info()["USE_CUDA"])

        def prepare(loaded: Any) -> Batched:
            if not isinstance(loaded, xgboost.Booster):
                return _estimator(loaded.set_params(device=chosen), output, label, batch_size)
            loaded.set_param({"device": chosen, "nthread": task_cpus()})
            return _booster(loaded, output, label, batch_size)

        return parcel.open(prepare, "xgboost", output, label, batch_size, chosen, task_cpus())

    return make_scorer("xgboost_score", load, inputs)


def _pack(model: Any, output: str, label: Any, batch_size: int) -> tuple[Parcel, list[str]]:
    """Check on the driver all that can be checked without running the model."""
    checks.one_of("output", output, ["auto", *METHODS])
    checks.whole("batch_size", batch_size)
    is_loader = callable(model) and not hasattr(model, "predict")
    if not is_loader and not hasattr(model, "inplace_predict"):
        _method_and_place(model, output, label)
    return Parcel(model, is_loader=is_loader), [] if is_loader else _input_names(model)


def _input_names(model: Any) -> list[str]:
    names = getattr(model, "feature_names_in_", getattr(model, "feature_names", None))
    return [] if names is None else [str(name) for name in names]


def _is_xgboost(model: Any) -> bool:
    return hasattr(model, "get_booster")


def _method_and_place(model: Any, output: str, label: Any) -> tuple[str, int | None]:
    """The method to call, and which of its outputs to take."""
    from sklearn.utils.validation import check_is_fitted

    try:
        check_is_fitted(model)
    except (TypeError, ValueError) as error:
        raise InvalidArgumentError(
            f"model must be a fitted estimator, or a function that loads one: {error}"
        ) from error
    classes = np.asarray(getattr(model, "classes_", [])).tolist()
    if output == "auto":
        output = (
            "probability" if hasattr(model, "predict_proba") else "margin" if classes else "value"
        )
    method = "predict" if output == "margin" and _is_xgboost(model) else METHODS[output]
    if not hasattr(model, method):
        raise InvalidArgumentError(
            f"output={output!r} needs {method}, which {type(model).__name__} lacks. "
            "Choose another output."
        )
    if output == "value" or not classes:
        return method, None if label is None else checks.whole("label", label, 0)
    if label is None and len(classes) == 2:
        label = classes[1]
    if label not in classes:
        raise InvalidArgumentError(f"label must be one of the classes {classes}, not {label!r}.")
    return method, classes.index(label)


def _estimator(model: Any, output: str, label: Any, batch_size: int) -> Batched:
    method, place = _method_and_place(model, output, label)
    jobs = [name for name in model.get_params() if name.rpartition("__")[2] == "n_jobs"]
    model.set_params(**dict.fromkeys(jobs, task_cpus()))
    options = {"output_margin": True} if output == "margin" and _is_xgboost(model) else {}
    two_classes = len(getattr(model, "classes_", [])) == 2 and output != "value"

    def predict(frame: pd.DataFrame) -> np.ndarray:
        values = np.asarray(getattr(model, method)(_model_input(frame, model), **options))
        if two_classes and values.ndim == 1:  # One margin, in favour of the second class.
            values = np.column_stack([-values, values])
        return pick_output(values, len(frame), place)

    return Batched(predict, batch_size)


def _booster(booster: Any, output: str, label: int | None, batch_size: int) -> Batched:
    kind = "margin" if output == "margin" else "value"

    def predict(frame: pd.DataFrame) -> np.ndarray:
        values = booster.inplace_predict(_model_input(frame, booster), predict_type=kind)
        if values.ndim == 1 and label in (0, 1):  # A binary model speaks of class 1 alone.
            return np.asarray(values if label else (kind == "value") - values)
        return pick_output(values, len(frame), label)

    return Batched(predict, batch_size)


def _model_input(frame: pd.DataFrame, model: Any) -> pd.DataFrame | np.ndarray:
    """Columns as the model saw them in training: arrays spread out, and names if it had any."""
    frame = pd.concat([_spread(values) for _, values in frame.items()], axis=1)
    names = _input_names(model)
    if not names:
        return np.asarray(frame.to_numpy())
    if set(frame.columns) == set(names):  # The fields of a struct.
        frame = frame[names]
    if frame.shape[1] != len(names):
        raise InvalidArgumentError(
            f"The model takes {len(names)} inputs ({', '.join(names)}), "
            f"but the scorer was given {frame.shape[1]}."
        )
    frame = frame.set_axis(names, axis=1)
    booster = model.get_booster() if _is_xgboost(model) else model
    types = getattr(booster, "feature_types", None) or []
    categorical = [name for name, kind in zip(names, types, strict=False) if kind == "c"]
    if categorical and not hasattr(booster, "get_categories"):
        raise InvalidArgumentError(
            f"XGBoost before 3.1 does not store the categories of {categorical}, so it would "
            "misread them. Upgrade it, or encode them in a scikit-learn pipeline."
        )
    return frame.astype(dict.fromkeys(categorical, "category"))


def _spread(values: pd.Series) -> pd.Series | pd.DataFrame:
    """An array column as a column for each place, and decimals as floats."""
    present = values.dropna() if values.dtype == object else values.iloc[:0]
    first = present.iloc[0] if len(present) else None
    if isinstance(first, np.ndarray):
        matrix = np.stack([as_array(value) for value in present])
        return pd.DataFrame(matrix, present.index).reindex(values.index)
    return values.astype(float) if isinstance(first, (Decimal, bool)) else values
