"""Global reward models, which `GlobalCMORE` fits side by side. `base` has their interface."""
