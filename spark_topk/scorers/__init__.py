"""PyTorch, XGBoost and scikit-learn models as iterator pandas UDFs.

valuation = scorers.from_xgboost(model)
index.top_k(valuation("mileage", "horsepower"), k=250)
"""

from spark_topk.scorers.pytorch import from_torch
from spark_topk.scorers.tabular import from_sklearn, from_xgboost

__all__ = ["from_sklearn", "from_torch", "from_xgboost"]
