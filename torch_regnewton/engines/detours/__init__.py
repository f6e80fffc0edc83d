"""Steps that are not the method's own, for places where the Hessian is no guide."""
