"""Speed, memory and accuracy beside baselines. Each suite is a module with `run(options) -> list[Row]`."""
