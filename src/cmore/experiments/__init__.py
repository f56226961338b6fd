"""The paper's protocols, and the running of tasks. Not public: use `cmore run` and `reproduce`."""
