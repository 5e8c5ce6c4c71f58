"""Find the images that a PyTorch network is surest are bags, while scoring 4% of them.

The data is Zalando Research's Fashion-MNIST (apt-get install dataset-fashion-mnist).
Run: python examples/images.py [folder of the data]
"""

import gzip
import io
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from pyspark.sql import SparkSession

import spark_topk

BAG = 8


def read(folder: str, part: str) -> tuple[np.ndarray, np.ndarray]:
    pixels = gzip.decompress(Path(folder, f"{part}-images-idx3-ubyte.gz").read_bytes())[16:]
    labels = gzip.decompress(Path(folder, f"{part}-labels-idx1-ubyte.gz").read_bytes())[8:]
    return np.frombuffer(pixels, np.uint8).reshape(-1, 28, 28), np.frombuffer(labels, np.uint8)


def train(images: np.ndarray, labels: np.ndarray) -> torch.nn.Module:
    torch.manual_seed(0)
    layers = [torch.nn.Conv2d(1, 16, 5, stride=2), torch.nn.ReLU(), torch.nn.Flatten()]
    network = torch.nn.Sequential(*layers, torch.nn.Linear(16 * 12 * 12, 10))
    optimiser = torch.optim.Adam(network.parameters())
    inputs, targets = torch.tensor(images[:, None]) / 255, torch.tensor(labels).long()
    for batch in torch.randperm(len(inputs)).repeat(3).split(64):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(inputs[batch]), targets[batch]).backward()
        optimiser.step()
    return network


def as_png(pixels: np.ndarray) -> bytes:
    Image.fromarray(pixels).save(file := io.BytesIO(), "png")
    return file.getvalue()


def main(spark: SparkSession, data: str = "/usr/share/datasets/fashion-mnist", k: int = 250) -> int:
    network = train(*read(data, "t10k"))
    rows = [(as_png(image), int(label)) for image, label in zip(*read(data, "train"), strict=True)]
    table = spark.createDataFrame(rows, "image binary, label int")
    bag = spark_topk.scorers.from_torch(
        network, input_shape=(1, 28, 28), output="probability", label=BAG
    )

    with tempfile.TemporaryDirectory() as folder:
        index = spark_topk.build_index(table, folder, features=["image"])
        result = index.top_k(bag("image"), k, max_rows=max(len(rows) // 25, 4 * k))
        bags = result.df.where(f"label = {BAG}").count()
    print(result)
    print(f"{bags} of the {k} images are labelled as bags.")
    return bags


if __name__ == "__main__":
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    main(SparkSession.builder.getOrCreate(), *sys.argv[1:])
