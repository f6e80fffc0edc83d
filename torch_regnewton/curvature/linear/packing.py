"""The flat vector as a matrix with one row per output: weights, then the bias if any."""

import torch
from torch import Tensor

from ...objective.layers import Wiring


class Packing:
    def __init__(self, wiring: Wiring, weight: Tensor) -> None:
        self._wiring, self._shape = wiring, weight.shape
        self.outputs, self.features = wiring.matrix(weight.detach()).shape
        self.has_bias = wiring.bias is not None
        self._bias_first = wiring.bias is not None and wiring.bias < wiring.weight
        # With one output and the bias last, the two orders agree and a view is enough.
        self._same_order = self.outputs == 1 and not self._bias_first

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the weights as (outputs, features), and of the bias as one column or none."""
        biases = self.outputs * self.has_bias
        cut = biases if self._bias_first else len(vector) - biases
        weight, bias = vector.tensor_split([cut])[:: -1 if self._bias_first else 1]
        bias = bias.view(self.outputs, int(self.has_bias))
        return self._wiring.matrix(weight.view(self._shape)), bias

    def matrix(self, vector: Tensor) -> Tensor:
        if self._same_order:
            return vector[None]
        weight, bias = self.split(vector)
        return torch.cat([weight, bias], dim=1) if self.has_bias else weight

    def vector(self, matrix: Tensor) -> Tensor:
        if self._same_order:
            return matrix[0]
        vector = matrix.new_empty(matrix.numel())
        weight, bias = self.split(vector)
        weight.copy_(matrix[:, : self.features])
        bias.copy_(matrix[:, self.features :])
        return vector
