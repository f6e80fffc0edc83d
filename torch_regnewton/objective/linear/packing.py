"""The flat vector as a matrix with one row per output: weights, then the bias if any."""

import torch
from torch import Tensor

from ..taps import Wiring


class Packing:
    def __init__(self, wiring: Wiring, weight: Tensor) -> None:
        self._wiring, self._shape = wiring, weight.shape
        self.outputs, self.features = wiring.matrix(weight.detach()).shape
        self.has_bias = wiring.bias is not None
        self._bias_first = wiring.bias is not None and wiring.bias < wiring.weight
        # With one output and the bias last, the two orders agree and a view is enough.
        self._same_order = self.outputs == 1 and not self._bias_first

    def matrix(self, vector: Tensor) -> Tensor:
        if self._same_order:
            return vector[None]
        if not self.has_bias:
            return self._wiring.matrix(vector.view(self._shape))
        cut = self.outputs if self._bias_first else len(vector) - self.outputs
        weight, bias = vector.tensor_split([cut])[:: -1 if self._bias_first else 1]
        return torch.cat([self._wiring.matrix(weight.view(self._shape)), bias[:, None]], dim=1)

    def vector(self, matrix: Tensor) -> Tensor:
        if self._same_order:
            return matrix[0]
        weight = matrix[:, : self.features]
        weight = (weight.mT if self._wiring.transposed else weight).reshape(-1)
        if not self.has_bias:
            return weight
        return torch.cat([matrix[:, -1], weight] if self._bias_first else [weight, matrix[:, -1]])
