"""The papers' methods, one a file.

RegNewton's and CubicNewton's are rules for a step, given H. Each of the others is a function
(context, point, state) -> (new state, outcome), and its state is a frozen dataclass.
"""
