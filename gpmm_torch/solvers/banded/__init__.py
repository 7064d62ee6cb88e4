"""The exact solver for long one-dimensional signals, linear in N in time and memory.

With the windows sorted, K_y is a band, where windows overlap or a decaying kernel still reaches, plus
a tail of low rank from the Matérn terms, which are Markov. So the observations can be cut into cells
that meet their neighbours only through a few shared observations and the Markov state.

| module        | its job                                                        |
|---------------|----------------------------------------------------------------|
| `markov`      | Matérn terms as a state of a few numbers                       |
| `reach`       | how far the rest of the kernel reaches                         |
| `layout`      | sorting the windows and cutting them into cells                |
| `cells`       | each cell's covariances                                        |
| `elimination` | eliminating the cells, pair by pair, in log N batched steps    |
| `solver`      | the likelihood, and what it costs                              |
| `conditioned` | means and variances                                            |
| `prior`       | draws from the prior, from which joint posterior draws follow  |
"""
