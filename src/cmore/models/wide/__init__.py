"""Wide contexts, such as spectra: their usual shape, and the few directions that matter."""
