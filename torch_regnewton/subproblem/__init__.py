"""From a gradient, curvature and H to a step. This layer never sees a closure."""
