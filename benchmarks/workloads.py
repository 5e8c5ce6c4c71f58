"""Workloads with stored scores, over which strategies replay without Spark."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import datasets
from benchmarks.datasets import DIAMOND_FEATURES, FLIGHT_FEATURES

CACHE = Path(__file__).parent.parent / ".cache"

Scored = tuple[pd.DataFrame, dict[str, np.ndarray]]


def _diamonds() -> Scored:
    from xgboost import XGBRegressor

    train, table = datasets.split("ggplot2", "diamonds", 10_000)
    known, inputs = (datasets.numeric(part[DIAMOND_FEATURES], train) for part in (train, table))
    price = XGBRegressor().fit(known, train.price).predict(inputs)
    again = XGBRegressor().fit(known[2_000:], train.price[2_000:]).predict(inputs)
    carat = table.carat.to_numpy()
    return table[DIAMOND_FEATURES], {
        "price": price,
        "price per carat": price / carat,
        "earlier price": again,
        "earlier price per carat": again / carat,
        "noise": pd.util.hash_pandas_object(table.rownames).to_numpy() / 2.0**64,
    }


def _flights() -> Scored:
    from xgboost import XGBClassifier, XGBRegressor

    table, delay, risk = datasets.flights()
    inputs = table[FLIGHT_FEATURES].to_numpy(np.float32)
    old = datasets.split("nycflights13", "flights", 80_000)[0][16_000:].dropna(subset="arr_delay")
    known = old[FLIGHT_FEATURES].to_numpy(np.float32)
    old_risk = XGBClassifier().fit(known[:, :-1], old.arr_delay > 60)
    return table[FLIGHT_FEATURES], {
        "delay": delay.predict(inputs),
        "risk": risk.predict_proba(inputs[:, :-1])[:, 1],
        "earlier delay": XGBRegressor().fit(known, old.arr_delay).predict(inputs),
        "earlier risk": old_risk.predict_proba(inputs[:, :-1])[:, 1],
    }


def _fashion() -> Scored:
    import torch

    images, _ = datasets.fashion("train")
    inputs = torch.tensor(images[:, None] / np.float32(255))
    scores = {}
    for prefix, epochs in [("", 3), ("earlier ", 2)]:
        network = datasets.small_cnn(epochs)
        with torch.inference_mode():
            logits = torch.cat([network(batch) for batch in inputs.split(500)])
        chances = logits.double().softmax(1).numpy()
        for name, label in [("shirt", 6), ("bag", 8), ("sandal", 5)]:
            scores[prefix + name] = chances[:, label]
    return pd.DataFrame({"pixels": list(datasets.thumbnails(images))}), scores


def _wages() -> Scored:
    from xgboost import XGBRegressor

    names = ["occrecode", "wrkstat", "gender", "educcat", "maritalcat", "year", "age"]
    train, table = datasets.split("stevedata", "gss_wages", 15_000)
    train = train[train.realrinc.notna()]
    model = XGBRegressor().fit(datasets.numeric(train[names], train), train.realrinc)
    return table[names], {"income": model.predict(datasets.numeric(table[names], train))}


def _crashes() -> Scored:
    from xgboost import XGBClassifier

    names = ["dvcat", "airbag", "seatbelt", "frontal", "sex", "ageOFocc", "yearVeh", "occRole"]
    train, table = datasets.split("DAAG", "nassCDS", 6_000)
    model = XGBClassifier().fit(datasets.numeric(train[names], train), train.dead == "dead")
    return table[names], {
        "fatality": model.predict_proba(datasets.numeric(table[names], train))[:, 1]
    }


def _synthetic() -> Scored:
    rng = np.random.default_rng(0)
    means, spreads = rng.uniform(0, 20, 20), 5 - rng.uniform(0, 5, 20)
    cluster = np.repeat(np.arange(20), 2_500)
    values = rng.normal(means[cluster], spreads[cluster])
    return pd.DataFrame({"cluster": cluster, "mean": means[cluster]}), {
        "relu": np.maximum(values, 0)
    }


TABLES: dict[str, Callable[[], Scored]] = {
    "diamonds": _diamonds,
    "flights": _flights,
    "fashion": _fashion,
    "wages": _wages,
    "crashes": _crashes,
    "synthetic": _synthetic,
}


@cache
def scored(table: str) -> Scored:
    """A table's index features and its scores under each model, computed once and kept on disk."""
    file = CACHE / f"{table}.pickle"
    if not file.exists():
        CACHE.mkdir(exist_ok=True)
        pd.to_pickle(TABLES[table](), file)
    return pd.read_pickle(file)


@dataclass(frozen=True)
class Workload:
    """A query, and the share of the table by which its precision should reach 0.9."""

    table: str
    model: str
    target: float | None = None
    k: int = 250

    def __str__(self) -> str:
        return f"{self.table}, {self.model}"

    @property
    def scores(self) -> np.ndarray:
        return scored(self.table)[1][self.model].astype(float)


TUNED_ON = [
    Workload("diamonds", "price", 0.045),
    Workload("diamonds", "price per carat", 0.07),
    Workload("flights", "delay", 0.01),
    Workload("flights", "risk", 0.05),
    Workload("fashion", "shirt", 0.11),
    Workload("fashion", "bag", 0.03),
    Workload("fashion", "sandal", 0.025),
]
HELD_OUT = [Workload("wages", "income"), Workload("crashes", "fatality")]
REAL = TUNED_ON + HELD_OUT
NOISE = Workload("diamonds", "noise")
SYNTHETIC = Workload("synthetic", "relu", k=100)
