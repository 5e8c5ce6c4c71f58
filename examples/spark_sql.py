"""The two ways to ask in SQL, on made-up listings. Run: python examples/spark_sql.py"""

import os
import sys
import tempfile

import pandas as pd
from pyspark.sql import Row, SparkSession
from pyspark.sql.functions import pandas_udf

import spark_topk


def value(cars: pd.DataFrame) -> pd.Series:
    return 200 * cars.horsepower * 0.5 ** (cars.mileage / 80_000)


def main(spark: SparkSession, rows: int = 100_000) -> tuple[list[Row], list[Row]]:
    listings = spark.range(rows).selectExpr(
        "id",
        "element_at(array('Fiat', 'Kia', 'Volvo'), int(id % 3) + 1) AS make",
        "int(rand(1) * 200000) AS mileage",
        "int(70 + rand(100) * 300) AS horsepower",
    )

    @pandas_udf("double")
    def valuation(mileage: pd.Series, horsepower: pd.Series) -> pd.Series:
        return value(pd.DataFrame({"mileage": mileage, "horsepower": horsepower}))

    with tempfile.TemporaryDirectory() as folder:
        spark_topk.build_index(listings, folder).register("listings")
        spark.udf.register("valuation", valuation)
        best = spark_topk.sql(
            spark,
            """SELECT id, make, valuation(mileage, horsepower) AS v FROM listings
               WHERE make <> 'Fiat' ORDER BY v DESC LIMIT 5""",
            max_rows=rows // 20,
        )
        best.show()

        spark_topk.register_function(spark, "best_listings", value, ["mileage", "horsepower"])
        per_make = spark.sql(
            """SELECT make, id, score FROM best_listings(TABLE(listings) PARTITION BY (make), 2)
               ORDER BY make, score DESC"""
        )
        per_make.show()
        return best.collect(), per_make.collect()


if __name__ == "__main__":
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    main(SparkSession.builder.getOrCreate())
