"""The progress bars of `minimize`, of a sweep and of a batch."""

from collections.abc import Iterator
from contextlib import contextmanager

from .report import Logger, StepReport


@contextmanager
def progress_bar(name: str, shown: bool, fits: int = 1) -> Iterator[Logger]:
    """Yields a logger that advances the bar: at each step, or at the end of each of many `fits`."""
    if not shown:
        yield lambda report: None
        return
    from tqdm.auto import tqdm

    # Steps have no total: a run usually ends long before max_steps, so a share would mislead.
    with tqdm(
        desc=name,
        miniters=0,
        unit=" steps" if fits == 1 else " fits",
        total=fits if fits > 1 else None,
    ) as bar:

        def advance(report: StepReport) -> None:
            figures = f"loss={report.loss:.8g}, grad_norm={report.grad_norm:.1e}, {report.status}"
            bar.set_postfix_str(figures, refresh=False)
            bar.update(fits == 1 or report.status != "running")

        yield advance


@contextmanager
def batch_bar(shown: bool, total: int) -> Iterator[list[Logger]]:
    """Yields no logger unless it is `shown`, since a batch without any makes no reports."""
    if not shown:
        yield []
        return
    from tqdm.auto import tqdm

    with tqdm(desc="batched", unit=" fits", total=total) as bar:
        yield [lambda report: bar.update(total - vars(report)["left"] - bar.n)]
