"""What stands for the Hessian at a point: one kind a file or folder, and the choice among them."""
