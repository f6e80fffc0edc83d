"""Step reports as TensorBoard scalars."""

import math
import os
from dataclasses import asdict
from typing import Any

from .report import StepReport, SweepReport

_STATUS_CODES = ("running", "converged", "stalled", "unbounded", "max_steps")
_CURVATURES = ("hessian", "gauss-newton", "secant", "linear", "differences", "minibatch")
_CURVATURE_CODES = {name: code for code, name in enumerate(_CURVATURES)}
# TensorBoard cannot preset a logarithmic axis, so these are also written as logarithms.
_LOGARITHMIC = ("grad_norm", "step_norm", "H", "damping")
_LAYOUT = {
    "1. Convergence": {
        "loss": ["regnewton/loss"],
        "log10 of gradient norm": ["regnewton_log10/grad_norm"],
        "log10 of step norm": ["regnewton_log10/step_norm"],
    },
    "2. Regularization": {
        "log10 of H": ["regnewton_log10/H"],
        "log10 of damping": ["regnewton_log10/damping"],
        "least curvature": ["regnewton/min_curvature"],
    },
    "3. Cost per step": {
        "Hessian-vector products": ["regnewton/hvps"],
        "closure calls and trials": ["regnewton/closure_calls", "regnewton/trials"],
        "seconds": ["regnewton/seconds"],
        "kind of curvature": ["regnewton/curvature"],
    },
}


class TensorBoardLogger:
    """Writes each field of a `StepReport` as the scalar `regnewton/<field>`.

    Pass it as an optimizer's `logger`. TensorBoard's Custom Scalars tab gets a ready layout.

    Args:
        log_dir_or_writer: A directory, or a `SummaryWriter` that you already have. That one stays
            yours to close.

    Examples:
        >>> import tempfile, torch
        >>> from torch_regnewton import RegNewton
        >>> x = torch.zeros(2, requires_grad=True)
        >>> with tempfile.TemporaryDirectory() as folder, TensorBoardLogger(folder) as logger:
        ...     _ = RegNewton([x], logger=logger).minimize(lambda: (x - 1).square().sum())
    """

    def __init__(self, log_dir_or_writer: Any) -> None:
        self._owns_writer = isinstance(log_dir_or_writer, str | os.PathLike)
        if not (self._owns_writer or hasattr(log_dir_or_writer, "add_scalar")):
            raise TypeError(
                "TensorBoardLogger takes a directory or a SummaryWriter, not "
                f'{type(log_dir_or_writer).__name__}. For example: TensorBoardLogger("runs/probe").'
            )
        self._writer: Any = None
        if self._owns_writer:
            self._log_dir = os.fspath(log_dir_or_writer)
            self._open()  # now, so that a bad directory fails before any training
        else:
            self._log_dir = getattr(log_dir_or_writer, "log_dir", "runs")
            self._adopt(log_dir_or_writer)

    def __call__(self, report: StepReport) -> None:
        if self._writer is None:
            self._open()
        if self._writer is None:
            return
        values = asdict(report)
        values["status"] = _STATUS_CODES.index(report.status)
        values["curvature"] = _CURVATURE_CODES.get(report.curvature, math.nan)
        scalars = {f"regnewton/{name}": float(value) for name, value in values.items()}
        for name in _LOGARITHMIC:
            if values[name] > 0:
                scalars[f"regnewton_log10/{name}"] = math.log10(values[name])
        for tag, value in scalars.items():
            if not math.isnan(value):
                self._writer.add_scalar(tag, value, report.step)
        if isinstance(report, SweepReport) and report.status != "running":
            ends = {"log10_C": math.log10(report.C), "loss": report.loss, "score": report.score}
            for name, value in ends.items():
                if math.isfinite(value):
                    self._writer.add_scalar(f"regnewton_sweep/{name}", value, report.fit)
        self._flush()  # steps are few and slow, and somebody may be watching

    def close(self) -> None:
        """Write everything out. Logging again afterwards starts a new event file."""
        if self._writer is not None and self._owns_writer:
            self._writer.close()
            self._writer = None
        elif self._writer is not None:
            self._flush()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens its own file in the same directory, since a writer cannot be copied."""
        return {"_log_dir": self._log_dir, "_owns_writer": True, "_writer": None}

    def _open(self) -> None:
        import torch.distributed as dist
        from torch.utils.tensorboard import SummaryWriter

        # All ranks have the same reports, and would draw each curve several times.
        if not (dist.is_available() and dist.is_initialized() and dist.get_rank() > 0):
            self._adopt(SummaryWriter(self._log_dir))

    def _adopt(self, writer: Any) -> None:
        self._writer = writer
        layout = {
            section: {
                title: ["Multiline", [f"^{tag}$" for tag in tags]] for title, tags in charts.items()
            }
            for section, charts in _LAYOUT.items()
        }
        if hasattr(writer, "add_custom_scalars"):
            writer.add_custom_scalars(layout)

    def _flush(self) -> None:
        if hasattr(self._writer, "flush"):
            self._writer.flush()
