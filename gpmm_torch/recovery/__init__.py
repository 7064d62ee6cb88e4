"""The policy of `recover`: scaling, the candidate priors, the search and the average."""
