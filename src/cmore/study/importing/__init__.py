"""Adding logged rollouts to a study."""
