"""The exact solver for long one-dimensional signals, linear in N in time and memory.

With the windows sorted, K_y is a band, where windows overlap or a decaying kernel still reaches, plus
a tail of low rank from the Matérn terms, which are Markov. So the observations can be cut into cells
that meet their neighbours only through a few shared observations and the Markov state.

| module        | its job                                                       |
|---------------|---------------------------------------------------------------|
| `reach`       | how far the rest of the kernel reaches                        |
| `layout`      | sorting the windows and cutting them into cells               |
| `plan`        | the cheapest cells, and what they cost                        |
| `routes`      | the covariances of a cell's observations                      |
| `cells`       | each cell's block of the extended matrix                      |
| `steps`       | the extended matrix, and one step of its elimination          |
| `chain`       | all the steps, pair by pair; solves, and the gradient         |
| `solver`      | the likelihood                                                |
| `tiles`       | grouping query points by cell                                 |
| `prior`       | draws from the prior                                          |
| `conditioned` | means, variances and joint draws                              |
"""
