"""Other libraries' solvers, each set up at its best."""
