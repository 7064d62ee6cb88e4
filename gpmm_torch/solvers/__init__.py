"""Ways to factorise the covariance of the observations, and the choice between them."""
