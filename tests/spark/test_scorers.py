import os
import pickle

import numpy as np
import pandas as pd
import pytest
from pyspark import cloudpickle
from pyspark.sql import functions as F
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from spark_topk import InvalidArgumentError, ScorerError, UnsupportedError, scorers
from spark_topk.scorers.devices import cuda_ordinal
from spark_topk.scorers.udf import Batched
from tests.helpers import ids, png, sparks_answer


@pytest.fixture(scope="module")
def table(listings):
    return listings.where("id < 200")


@pytest.fixture(scope="module")
def frame(table):
    return table.select("x", "y", "make").toPandas()


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def run(table, score):
    return np.array([row[0] for row in table.select(score).collect()], float)


@pytest.mark.core
def test_a_pipeline_scores_by_column_name_and_class_label(spark, table, frame):
    encode = make_column_transformer((OneHotEncoder(), ["make"]), remainder="passthrough")
    labels = np.where(frame.x > 0.6, "high", np.where(frame.y > 0.5, "mid", "low"))
    model = make_pipeline(encode, LogisticRegression()).fit(frame, labels)
    scorer = scorers.from_sklearn(model, label="low", batch_size=7)
    spark.udf.register("low", scorer)
    for score in (
        scorer("make", "Y", "x"),
        scorer(),
        scorer(F.struct("y", "make", "x")),
        F.expr("low(x, y, make)"),
    ):
        assert run(table, score) == pytest.approx(model.predict_proba(frame)[:, 1])
    with pytest.raises(InvalidArgumentError, match=r"one of the classes \['high', 'low', 'mid'\]"):
        scorers.from_sklearn(model)


@pytest.mark.core
def test_a_changed_model_is_never_taken_for_the_cached_one(table, frame):
    model = LinearRegression().fit(frame[["x"]].to_numpy(), frame.x)
    before = scorers.from_sklearn(model)
    model.coef_ *= -1
    after = scorers.from_sklearn(model)
    assert run(table, before("x")) == pytest.approx(frame.x)
    assert run(table, after(F.array("x"))) == pytest.approx(-frame.x)


def test_a_vector_column_is_a_models_input(spark):
    from pyspark.ml.linalg import Vectors

    table = spark.createDataFrame([(Vectors.dense(1, 2),), (Vectors.sparse(2, {1: 5}),)], ["v"])
    model = LinearRegression().fit([[0, 0], [1, 0], [0, 1]], [0, 10, 1])
    assert run(table, scorers.from_sklearn(model)("v")) == pytest.approx([12, 5])


def test_a_model_loads_once_in_each_worker_across_rounds(index, frame, tmp_path):
    model = LinearRegression().fit(frame[["x"]], frame.x)

    def load():
        with open(tmp_path / "loads", "a") as loads:
            print(os.getpid(), file=loads)
        return model

    result = index.top_k(scorers.from_sklearn(load)("x"), 5, max_rows=300)
    workers = (tmp_path / "loads").read_text().split()
    assert len(workers) == len(set(workers)) < result.rounds


@pytest.mark.core
def test_a_large_model_is_shipped_once_and_not_with_each_round(table, frame):
    points = np.linspace(0, 1, 100_000)
    model = KNeighborsRegressor(1).fit(points[:, None], points)
    scorer = scorers.from_sklearn(model)
    assert run(table, scorer("x")) == pytest.approx(frame.x, abs=1e-4)
    assert len(cloudpickle.dumps(scorer.func)) < len(pickle.dumps(model)) / 100


def test_xgboost_models_and_boosters_give_their_own_predictions(table, frame):
    xgboost = pytest.importorskip("xgboost")
    inputs = frame.astype({"make": "category"})
    model = xgboost.XGBClassifier(n_estimators=5, enable_categorical=True)
    model.fit(inputs, (frame.make == "Volvo") & (frame.x > 0.3))
    chances = model.predict_proba(inputs)
    for given, options, wanted in [
        (model, {"batch_size": 1}, chances[:, 1]),
        (model, {"label": 0}, chances[:, 0]),
        (model, {"output": "margin"}, model.predict(inputs, output_margin=True)),
        (model.get_booster(), {}, chances[:, 1]),
        (lambda: model.get_booster(), {"label": 0}, chances[:, 0]),
    ]:
        score = scorers.from_xgboost(given, **options)("x", "y", "make")
        assert run(table, score) == pytest.approx(wanted, abs=1e-6)


def test_torch_runs_in_inference_mode_on_batches_of_arrays(spark, torch):
    class Probe(torch.nn.Module):
        def forward(self, batch):
            calm = torch.is_inference_mode_enabled() and not self.training
            facts = [calm, len(batch), torch.get_num_threads()]
            return torch.cat([batch[:, 1, :1], torch.tensor([facts]).expand(len(batch), 3)], 1)

    table = spark.range(5, numPartitions=1).selectExpr("if(id = 4, NULL, array(0, 0, id, 0)) AS a")
    outputs = [
        scorers.from_torch(Probe(), input_shape=(2, 2), batch_size=3, label=n) for n in range(4)
    ]
    found = [run(table, output("a"))[:4].tolist() for output in outputs]
    assert found == [[0, 1, 2, 3], [1, 1, 1, 1], [3, 3, 3, 1], [1, 1, 1, 1]]
    assert np.isnan(run(table, outputs[0]("a"))[4])


def test_torch_decodes_images_and_a_corrupt_one_scores_null(spark, torch):
    network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(6, 3))
    table = spark.createDataFrame([(png(np.full((8, 8), 51)),), (b"junk",)], "image binary")
    wanted = network(torch.full((1, 6), 0.2)).softmax(1)[0, 2].item()
    for model, options in [
        (network, {"input_shape": (1, 2, 3)}),
        (torch.jit.script(network), {"transform": lambda image: np.asarray(image)[0, :2] / 255}),
    ]:
        score = scorers.from_torch(model, output="probability", label=2, **options)("image")
        assert run(table, score) == pytest.approx([wanted, np.nan], nan_ok=True, rel=1e-5)


def test_the_batch_is_halved_when_memory_runs_out(torch):
    sizes = []

    def predict(batch):
        sizes.append(len(batch))
        if len(batch) > 3:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return batch.x

    assert Batched(predict, 8)(pd.DataFrame({"x": range(7)})).tolist() == list(range(7))
    assert sizes == [7, 3, 3, 1]


@pytest.mark.parametrize(
    ("address", "visible", "ordinal"),
    [
        ("2", None, 2),
        ("3", "2,3", 1),
        ("0", "5", 0),
        ("3", "0", 0),
        ("1", "6,7", 1),
        ("GPU-b", "GPU-a,GPU-b", 1),
    ],
)
def test_sparks_address_maps_to_the_visible_device(address, visible, ordinal):
    assert cuda_ordinal(address, visible) == ordinal


def test_an_address_that_is_not_visible_is_an_error():
    with pytest.raises(UnsupportedError, match="CUDA_VISIBLE_DEVICES"):
        cuda_ordinal("4", "0,1")


def test_asking_for_cuda_where_there_is_none_is_a_clear_error(index, torch):
    if torch.cuda.is_available():
        pytest.skip("this machine has a GPU")
    with pytest.raises(ScorerError, match="this executor has no GPU"):
        index.top_k(scorers.from_torch(torch.nn.Linear(1, 1), device="cuda")("x"), 1)


def test_on_real_cuda_a_model_runs_on_the_gpu(table, torch):
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU")

    class OnGpu(torch.nn.Module):
        def forward(self, batch):
            return batch * 0 + batch.is_cuda

    assert run(table, scorers.from_torch(OnGpu(), device="cuda")("x")).all()


def test_what_is_not_a_fitted_model_is_refused_on_the_driver(torch):
    with pytest.raises(InvalidArgumentError, match="fitted estimator"):
        scorers.from_sklearn(LinearRegression())
    with pytest.raises(InvalidArgumentError, match="needs predict_proba"):
        scorers.from_sklearn(LinearRegression().fit([[0]], [0]), output="probability")
    with pytest.raises(InvalidArgumentError, match="state dict"):
        scorers.from_torch({})


def plain_udf(spark, model, folder):
    return F.udf(lambda x, y: x + y, "double")("x", "y")


def batch_udf(spark, model, folder):
    from pyspark.ml.functions import predict_batch_udf
    from pyspark.sql.types import DoubleType

    return predict_batch_udf(lambda: lambda x, y: x + y, return_type=DoubleType(), batch_size=8)(
        "x", "y"
    )


def mlflow_udf(spark, model, folder):
    mlflow = pytest.importorskip("mlflow")

    class Wrapper(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input):
            return model.predict(model_input)

    mlflow.set_tracking_uri(folder.as_uri())
    mlflow.pyfunc.save_model(str(folder / "model"), python_model=Wrapper(), pip_requirements=[])
    return mlflow.pyfunc.spark_udf(spark, str(folder / "model"), "double")(F.struct("x", "y"))


@pytest.mark.parametrize("make", [plain_udf, batch_udf, mlflow_udf])
def test_a_users_own_udf_works_unchanged(spark, index, listings, frame, tmp_path, make):
    model = LinearRegression().fit(frame[["x", "y"]], frame.x + frame.y)
    result = index.top_k(make(spark, model, tmp_path), 3, max_rows=128)
    assert ids(result.df) == ids(sparks_answer(listings, "x + y", 3))
