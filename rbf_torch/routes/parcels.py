"""Values packed for the way to or from a worker."""

from io import BytesIO
from pickle import PickleBuffer, loads
from typing import Any

import numpy as np
import torch
from torch import Tensor

_DTYPES = torch.float64, torch.float32, torch.int64, torch.int32, torch.bool


class Parcel:
    """A plain object, which Dask neither searches for futures nor rebuilds.

    Its tensors travel as arrays, which Dask sends as they are. PyTorch's own pickles copy them several times.
    """

    def __init__(self, value: Any) -> None:
        from cloudpickle import Pickler  # it comes with Dask, and takes a user's lambda

        class Packer(Pickler):
            def reducer_override(self, item: Any) -> Any:
                if type(item) is Tensor and item.dtype in _DTYPES and item.is_cpu and item.is_contiguous():
                    return _tensor, (item.detach().numpy(), item.requires_grad)
                return super().reducer_override(item)

        buffers: list[PickleBuffer] = []
        Packer(stream := BytesIO(), 5, buffers.append).dump(value)
        self.pickled = stream.getvalue()
        self.arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]

    @property
    def nbytes(self) -> int:
        return len(self.pickled) + sum(array.nbytes for array in self.arrays)

    def __sizeof__(self) -> int:
        """Dask weighs its workers' memory and transfers by this."""
        return self.nbytes

    def opened(self) -> Any:
        return loads(self.pickled, buffers=self.arrays)


def _tensor(array: np.ndarray, requires_grad: bool) -> Tensor:
    """A copy, since the bytes as they arrived may be read-only, out of alignment, or needed for a rerun."""
    return torch.tensor(array, device="cpu", requires_grad=requires_grad)
