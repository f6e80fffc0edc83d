"""The logger for TensorBoard: which run goes on which curves, and when they are written."""

import os
import time
import uuid
from functools import partial
from typing import TYPE_CHECKING, Any

from .account import CURRENT, Account
from .curves import LAYOUT, Stretch, Track
from .report import StepReport, SweepReport

if TYPE_CHECKING:
    from .writers import Writer


class TensorBoardLogger:
    """Draws each step and each iteration, and writes `explain()` to the Text tab.

    Pass it as an optimizer's `logger`. TensorBoard's Custom Scalars tab gets a ready layout. One
    logger may serve several optimizers or fits.

    Args:
        log_dir_or_writer: A directory, or a `SummaryWriter` that you already have. That one stays
            yours to close, and keeps its own layout.

    Examples:
        >>> import tempfile, torch
        >>> from torch_regnewton import RegNewton
        >>> x = torch.zeros(2, requires_grad=True)
        >>> with tempfile.TemporaryDirectory() as folder, TensorBoardLogger(folder) as logger:
        ...     _ = RegNewton([x], logger=logger).minimize(lambda: (x - 1).square().sum())
    """

    _log_dir: str
    _is_copy: bool
    _writer: "Writer | None"

    def __init__(self, log_dir_or_writer: Any) -> None:
        from . import writers

        if isinstance(log_dir_or_writer, str | os.PathLike):
            self._set_up(os.fspath(log_dir_or_writer), is_copy=False)
            self._open(LAYOUT)  # now, so that a bad directory fails before any training
        elif hasattr(writer := log_dir_or_writer, "add_scalar"):
            self._set_up(getattr(writer, "log_dir", "runs"), is_copy=False)
            self._writer, self._owns_writer = writers.GivenWriter(writer), False
            if isinstance(getattr(writer, "log_dir", None), str | os.PathLike):
                writers.add_layout_beside(writer.log_dir, LAYOUT)
        else:
            raise TypeError(
                "TensorBoardLogger takes a directory or a SummaryWriter, not "
                f'{type(log_dir_or_writer).__name__}. For example: TensorBoardLogger("runs/probe").'
            )

    def __call__(self, report: StepReport) -> None:
        if self._is_copy and isinstance(report, SweepReport):
            # Workers of a grid search cannot know which steps the others have drawn on.
            self._log_dir = os.path.join(self._log_dir, f"fit-{uuid.uuid4().hex[:8]}")
        self._is_copy = False
        if (writer := self._writer or self._open(None)) is None:
            return
        account = CURRENT.get()
        stretch = self._stretch_of(account, report)
        for point in stretch.points(report, account.wall_time if account else time.time()):
            writer.add_scalars(*point)
        self._stretches[stretch] = time.perf_counter()
        if stretch.has_news or report.step.bit_count() == 1:
            self._tell(stretch)
        writer.flush(at_once=report.curvature != "minibatch")  # somebody may be watching

    def close(self) -> None:
        """Write everything out. Logging again afterwards starts a new event file."""
        if self._writer is not None:
            for stretch in self._stretches:
                self._tell(stretch)
            self._writer.close()
            self._writer = None if self._owns_writer else self._writer

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __deepcopy__(self, memo: dict[int, Any]) -> "TensorBoardLogger":
        """Copies of an optimizer and clones of an estimator share it, and so draw apart."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Once loaded it opens its own file, since a writer cannot be saved."""
        return {"_log_dir": self._log_dir}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_up(state["_log_dir"], is_copy=True)

    def _set_up(self, log_dir: str, is_copy: bool) -> None:
        self._log_dir, self._is_copy, self._owns_writer = log_dir, is_copy, True
        self._writer = None
        self._stretches: dict[Stretch, float] = {}
        """The latest of each track, and when it was last drawn on."""

    def _open(self, layout: Any) -> "Writer | None":
        import torch.distributed as dist

        from .writers import open_directory

        # All ranks have the same reports, and would draw each curve several times.
        if not (dist.is_available() and dist.is_initialized() and dist.get_rank() > 0):
            self._writer = open_directory(os.fspath(self._log_dir), layout)
        return self._writer

    def _stretch_of(self, account: Account | None, report: StepReport) -> Stretch:
        """A new run follows an earlier one on its track, unless the two may take turns."""
        for stretch in self._stretches:
            if stretch.account is account and report.step > stretch.last.step:
                return stretch
        for old, drawn in self._stretches.items():
            has_ended = ((old.account and old.account.report) or old.last).status != "running"
            if has_ended or account is None or account is old.account or account.opened > drawn:
                self._tell(old)
                del self._stretches[old]
                stretch = Stretch(old.track, account, report)
                break
        else:
            stretch = Stretch(Track(len(self._stretches) + 1), account, report)
        if account is not None:
            account.on_stop = partial(self._tell, stretch)
        return stretch

    def _tell(self, stretch: Stretch) -> None:
        """At one step for the whole run, so that TensorBoard shows only the newest text."""
        if stretch.account is not None and stretch.account.report is not None:
            stretch.note_status(stretch.account.report)
        stretch.has_news = False
        if self._writer is not None:
            for tag, text in stretch.texts().items():
                self._writer.add_text(tag, text, stretch.first_step)
