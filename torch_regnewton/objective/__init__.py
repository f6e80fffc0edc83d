"""From a closure to loss, gradient and curvature: all that knows autograd, modules and ranks."""
