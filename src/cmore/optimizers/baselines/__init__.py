"""The model-free baselines, C-REPS and C-CMA-ES."""
