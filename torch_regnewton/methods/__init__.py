"""The papers' iterations, one a file, and the parts that they share.

A method is a function (context, point, state) -> (new state, outcome), and its state is a frozen
dataclass. It reports what it saw; `stopping` alone says what that means for the run.
"""
