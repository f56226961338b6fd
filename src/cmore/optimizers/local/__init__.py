"""CMORE: the default update, the paper's update, and their trust region and step size."""
