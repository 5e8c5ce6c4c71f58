import gzip
import re
import runpy
from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import ROOT


def example(name):
    return runpy.run_path(str(ROOT / "examples" / name))["main"]


def test_the_readme(spark, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    code = "\n".join(blocks).replace('"indexes/', f'"{tmp_path}/').replace("100_000", "5_000")
    exec(code.replace("max_rows=2_000", "max_rows=300"), names := {})
    assert names["result"].df.count() == names["best"].count() == 250


def test_diamonds(spark, capsys):
    assert example("diamonds.py")(spark, rows=4000, k=5) >= 0.6
    assert "Rows scored: 200 of 4,000" in capsys.readouterr().out


def test_images(spark, tmp_path):
    pytest.importorskip("torch")
    rng = np.random.default_rng(0)
    for part in ("train", "t10k"):
        labels = np.arange(600, dtype=np.uint8) % 10
        images = rng.integers(0, 50, (600, 28, 28), np.uint8)
        images[np.arange(600), 2 * labels + 4] = 255
        for name, data in [
            ("images-idx3", bytes(16) + images.tobytes()),
            ("labels-idx1", bytes(8) + labels.tobytes()),
        ]:
            (tmp_path / f"{part}-{name}-ubyte.gz").write_bytes(gzip.compress(data))
    assert example("images.py")(spark, str(tmp_path), k=20) == 20


def test_spark_sql(spark):
    best, per_make = example("spark_sql.py")(spark, rows=3000)
    assert len(per_make) == 6
    assert best[0].v == max(row.score for row in per_make if row.make != "Fiat")


def test_the_databricks_notebook(spark, tmp_path):
    widgets = SimpleNamespace(text=lambda *_: None, get={"folder": tmp_path, "rows": "2000"}.get)
    shown = []
    given = {"spark": spark, "dbutils": SimpleNamespace(widgets=widgets), "display": shown.append}
    runpy.run_path(str(ROOT / "examples/databricks_notebook.py"), given)
    index, from_python, from_sql = shown
    assert index.rows == 2000
    assert from_python.select("id", "score").collect() == from_sql.collect()
