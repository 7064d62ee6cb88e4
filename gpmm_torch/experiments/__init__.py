"""The paper's experiments, their configuration files, and the demo."""
