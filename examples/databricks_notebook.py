# Databricks notebook source
# MAGIC %md
# MAGIC # Top k under any model
# MAGIC Upload the wheel to a Volume, and set the `folder` widget to a place in that Volume.
# MAGIC Install without the `spark` extra: the cluster has its own PySpark.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/default/topk/spark_topk-0.1.0-py3-none-any.whl

# COMMAND ----------

from sklearn.ensemble import RandomForestRegressor

import spark_topk

dbutils.widgets.text("folder", "/Volumes/main/default/topk")
dbutils.widgets.text("rows", "200000")
folder, rows = dbutils.widgets.get("folder"), int(dbutils.widgets.get("rows"))

# COMMAND ----------

# Made-up listings. For your own: spark.table("main.default.listings")
listings = spark.range(rows).selectExpr(
    "id", "int(rand(1) * 200000) AS mileage", "int(70 + rand(100) * 300) AS horsepower"
)
index = spark_topk.build_index(listings, f"{folder}/listings", mode="overwrite")
display(index)

# COMMAND ----------

sold = listings.limit(2000).toPandas()
prices = 200 * sold.horsepower * 0.5 ** (sold.mileage / 80_000)
model = RandomForestRegressor(30, random_state=0).fit(sold[["mileage", "horsepower"]], prices)
valuation = spark_topk.scorers.from_sklearn(model)

# Interrupting this cell keeps the best rows so far.
result = index.top_k(valuation("mileage", "horsepower"), k=50, max_rows=rows // 20)
display(result.df)

# COMMAND ----------

result.plot()

# COMMAND ----------

index.register("listings")
spark.udf.register("valuation", valuation)
query = "SELECT id, valuation(mileage, horsepower) AS v FROM listings ORDER BY v DESC LIMIT 50"
display(spark_topk.sql(spark, query, max_rows=rows // 20))
