from cmore.experiments.methods import METHODS

TUNED = METHODS
