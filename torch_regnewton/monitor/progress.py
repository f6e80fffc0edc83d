"""The progress bar of `minimize`."""

from collections.abc import Iterator
from contextlib import contextmanager

from .report import Logger, StepReport


@contextmanager
def progress_bar(name: str, shown: bool) -> Iterator[Logger]:
    """Yields a logger that advances the bar."""
    if not shown:
        yield lambda report: None
        return
    from tqdm.auto import tqdm

    # No total: a run usually ends long before max_steps, so a percentage would mislead.
    with tqdm(desc=name, unit=" steps") as bar:

        def advance(report: StepReport) -> None:
            figures = f"loss={report.loss:.8g}, grad_norm={report.grad_norm:.1e}, {report.status}"
            bar.set_postfix_str(figures, refresh=False)
            bar.update()

        yield advance
