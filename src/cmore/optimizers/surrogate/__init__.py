"""GlobalCMORE: global reward models, and a bounded step of a network policy."""
