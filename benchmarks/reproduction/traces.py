"""Record how f − f* falls, and show it as tables and plots."""

import math

from harness.race import print_table

TARGET = 1e-8


def trace(problem, limit, kind, **options):
    """f − f* at the start and after each step, until it reaches the target."""
    x = problem.variable()
    optimizer, gaps = kind([x], **options), [float(problem.loss(problem.start)) - problem.best]
    while gaps[-1] > TARGET and len(gaps) <= limit:
        optimizer.step(lambda: problem.loss(x))
        gaps.append(optimizer.report.loss - problem.best)
    return gaps


def trace_of(problem, limit, advance):
    """The same for a method given as x ↦ x₊."""
    x, gaps = problem.start, [float(problem.loss(problem.start)) - problem.best]
    while TARGET < gaps[-1] < math.inf and len(gaps) <= limit:
        x = advance(x)
        gaps.append(float(problem.loss(x)) - problem.best)
    return gaps


def outcome(gaps):
    if gaps[-1] <= TARGET:
        return len(gaps) - 1
    return f"gap {gaps[-1]:.1e} at {len(gaps) - 1}"


def print_steps(title, columns):
    """`columns` maps a problem's name to its traces by method."""
    methods = next(iter(columns.values()))
    rows = [[method, *(outcome(runs[method]) for runs in columns.values())] for method in methods]
    print_table([title, *columns], rows)


def plot(path, rows):
    """One row of panels for each dictionary that `print_steps` takes."""
    from matplotlib.figure import Figure

    width = len(rows[0])
    figure = Figure(figsize=(11, 3.1 * len(rows)), layout="constrained")
    for panels, columns in zip(figure.subplots(len(rows), width, squeeze=False), rows):
        for panel, (name, runs) in zip(panels, columns.items()):
            for method, gaps in runs.items():
                panel.loglog(range(1, len(gaps) + 1), gaps, label=method)
            panel.set(title=name, xlabel="step + 1", ylabel="f − f*")
            panel.set_ylim(bottom=TARGET)
        panels[-1].legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(path, dpi=80)
