"""`gpmm demo`, with the simulator and the maximum-likelihood baseline that the scripts use too."""
