// Phylogenetic factor analysis in the fewest lines: y = factors * loadings + noise.
// The factors evolve by Brownian motion, and the likelihood integrates them out.
functions {
  #include pfa/functions.stan
}
data {
  int<lower=1> N;                        // taxa
  int<lower=1> P;                        // traits
  int<lower=1> K;                        // factors
  int<lower=P> n_continuous;             // every trait must be continuous
  matrix[N, P] y;                        // standardised; 0 where missing
  matrix[N, P] observed;                 // 1 or 0

  // One tree, with its nodes numbered level by level from the tips.
  vector[2 * N - 1] branch_length;
  array[2 * N - 1] int left_child, right_child;
  int n_levels;
  array[1, n_levels + 1] int level_start;

  real<lower=0> loadings_sd, precision_shape, precision_rate, root_precision;
}
parameters {
  matrix[K, P] loadings;
  vector<lower=0>[P] precision;          // of each trait's noise
}
transformed parameters {
  vector[1] tree_log_likelihood
    = pfa_log_likelihood(y, observed, loadings, precision, pfa_brownian(branch_length, K),
                         root_precision, left_child, right_child, level_start);
}
model {
  to_vector(loadings) ~ normal(0, loadings_sd);
  precision ~ gamma(precision_shape, precision_rate);
  target += tree_log_likelihood;
}
