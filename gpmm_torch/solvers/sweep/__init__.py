"""A Kalman filter along the signal, for Matérn kernels and windows of any length. It costs N M².

The distinct locations are cut into cells, which are passed from left to right. The *front* at a cell is the
windows that are open there, each as its sum so far, and the Markov state. A cell adds its share to those
sums, and the windows that end in it are eliminated. That is Cholesky's method on K_y, without forming it.

Its steps follow one another, so it suits a CPU and up to some thousands of observations. Nested dissection,
in `banded`, takes log N steps, but far more arithmetic for a long window and far more calls for a short one.

| module        | its job                                              |
|---------------|------------------------------------------------------|
| `layout`      | the cheapest cells, and the front at each            |
| `cells`       | each cell's prior covariances and weights            |
| `factor`      | the sweep, and those that solve and invert           |
| `gradients`   | the gradient of the log density                      |
| `solver`      | the likelihood                                       |
| `conditioned` | means and variances                                  |
"""
