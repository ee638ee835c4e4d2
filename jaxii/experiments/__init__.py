"""Monte Carlo studies: the runner, its store and its executors."""
