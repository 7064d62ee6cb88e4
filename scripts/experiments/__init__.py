"""The paper's experiments, and their configuration files."""
