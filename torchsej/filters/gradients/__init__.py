"""What makes a filter differentiable, on any engine."""
