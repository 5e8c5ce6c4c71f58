"""PyTorch modules as scorers."""

from __future__ import annotations

import io
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spark_topk import checks
from spark_topk.errors import InvalidArgumentError
from spark_topk.scorers.devices import DEVICES, choose_device, task_cpus
from spark_topk.scorers.shipping import Parcel
from spark_topk.scorers.udf import Batched, Scorer, as_array, make_scorer, pick_output

IMAGE_MODES = {1: "L", 3: "RGB", 4: "RGBA"}


def from_torch(
    model: Any,
    *,
    output: str = "value",
    label: int | None = None,
    input_shape: Sequence[int] | None = None,
    transform: Callable[[Any], Any] | None = None,
    batch_size: int = 256,
    device: str = "auto",
) -> Scorer:
    """A `torch.nn.Module`, or a function that loads one, as a pandas UDF.

    Number and array columns are joined into one row of floats, reshaped to `input_shape`. A binary
    column is decoded as an image: `transform` turns the Pillow image into a tensor, or else it is
    resized to `input_shape` (channels, height, width) and scaled from 0 to 1. A null or corrupt
    image, or a null array, scores null. `label` picks one of several outputs, and
    `output="probability"` applies a softmax first (a sigmoid, to a lone output).

        shirt = from_torch(network, input_shape=(1, 28, 28), output="probability", label=6)
        index.top_k(shirt("image"), k=250)
    """
    torch = checks.optional_module("torch", "torch")
    checks.one_of("output", output, ["value", "probability"])
    checks.one_of("device", device, DEVICES)
    checks.whole("batch_size", batch_size)
    place = None if label is None else checks.whole("label", label, 0)
    shape = tuple(checks.whole("Each size in input_shape", size) for size in input_shape or ())
    if not callable(model):
        raise InvalidArgumentError(
            f"model must be a torch.nn.Module or a function that loads one, not "
            f"{type(model).__name__}. Load a state dict into its module first."
        )
    if isinstance(model, torch.jit.ScriptModule):  # These refuse to be pickled.
        torch.jit.save(model, saved := io.BytesIO())
        model = lambda: torch.jit.load(io.BytesIO(saved.getvalue()), "cpu")  # noqa: E731
    parcel = Parcel(model, is_loader=not isinstance(model, torch.nn.Module))
    scorer_id = uuid.uuid4().hex if transform else None  # Functions cannot be compared.

    def load() -> Batched:
        torch.set_num_threads(task_cpus())
        chosen = choose_device(device, torch.cuda.is_available())

        def prepare(module: Any) -> Batched:
            runner = _Runner(module.to(chosen).eval(), chosen, output, place, shape, transform)
            return Batched(runner, batch_size)

        return parcel.open(prepare, chosen, output, place, shape, batch_size, scorer_id)

    return make_scorer("torch_score", load)


@dataclass(frozen=True)
class _Runner:
    module: Any
    device: str
    output: str
    place: int | None
    shape: tuple[int, ...]
    transform: Callable[[Any], Any] | None

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        import torch

        rows = [self._row(values) for values in frame.itertuples(index=False, name=None)]
        usable = [row for row in rows if row is not None]
        scores = np.full(len(rows), np.nan)
        if not usable:
            return scores
        if len(shapes := {row.shape for row in usable}) > 1:
            raise InvalidArgumentError(
                f"Rows have different shapes, such as {sorted(shapes)[:2]}. "
                "Pad the arrays, or give input_shape or transform for images."
            )
        floats = (p.dtype for p in self.module.parameters() if p.is_floating_point())
        batch = torch.from_numpy(np.stack(usable))
        kind = next(floats, torch.float32) if batch.is_floating_point() else None
        with torch.inference_mode():
            values = self.module(batch.to(self.device, kind))
            # In float64, or all the confident rows would tie at a probability of one.
            values = getattr(values, "logits", values).cpu().double()
            if self.output == "probability":
                values = values.reshape(len(usable), -1)
                values = values.softmax(1) if values.shape[1] > 1 else values.sigmoid()
        scores[[row is not None for row in rows]] = pick_output(
            values.numpy(), len(usable), self.place
        )
        return scores

    def _row(self, values: tuple[Any, ...]) -> np.ndarray | None:
        if any(value is None for value in values):
            return None
        if isinstance(values[0], (bytes, bytearray)):
            if len(values) > 1:
                raise InvalidArgumentError("An image must be the scorer's only input column.")
            return self._image(values[0])
        parts = [as_array(value) for value in values]
        row = parts[0] if len(parts) == 1 else np.concatenate([part.ravel() for part in parts])
        if self.transform:
            return np.asarray(self.transform(row))
        if self.shape and row.size != np.prod(self.shape):
            raise InvalidArgumentError(
                f"A row has {row.size} numbers, which do not fit input_shape {self.shape}."
            )
        return row.astype(float).reshape(self.shape or row.shape)

    def _image(self, data: bytes | bytearray) -> np.ndarray | None:
        pillow = checks.optional_module("PIL.Image", "images")
        if self.shape and (len(self.shape) != 3 or self.shape[0] not in IMAGE_MODES):
            raise InvalidArgumentError(
                f"For images, input_shape is (1, 3 or 4 channels, height, width), not {self.shape}."
            )
        try:
            image = pillow.open(io.BytesIO(data)).convert(IMAGE_MODES[(self.shape or [3])[0]])
        except Exception:  # Decoders raise many types.
            return None
        if self.transform:
            return np.asarray(self.transform(image))
        pixels = np.atleast_3d(image.resize(self.shape[:0:-1]) if self.shape else image)
        return np.asarray(pixels.transpose(2, 0, 1) / np.float32(255))
