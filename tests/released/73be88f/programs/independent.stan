// Phylogenetic factor analysis with independent normal loadings.
functions {
  #include pfa/functions.stan
}
data {
  #include pfa/blocks/data.stan
  #include pfa/blocks/independent_data.stan
}
parameters {
  vector[n_coordinates] coordinates;
  #include pfa/blocks/parameters.stan
  // The process's parameters go here.
}
transformed parameters {
  matrix[K, P] loadings
    = pfa_loadings(coordinates, K, P, free_cells, n_strong, basis_left, basis_right);
  #include pfa/blocks/transformed.stan
  {
    matrix[n_nodes, K] branches = pfa_brownian(branch_length, K);
    #include pfa/blocks/likelihood.stan
  }
}
model {
  to_vector(loadings)[free_cells] ~ normal(0, loadings_sd);
  continuous_precision ~ gamma(precision_shape, precision_rate);
  cutpoints ~ normal(0, cutpoint_sd);
  // The priors of the process's parameters go here.
  target += log_sum_exp(tree_log_likelihood) - log(n_trees);
  // The priors above are on the transformed parameters, which is why these Jacobians are needed.
  target += pfa_loadings_log_det(coordinates, free_cells, n_strong, basis_left);
  #include pfa/blocks/jacobians.stan
}
generated quantities {
  int tree = categorical_logit_rng(tree_log_likelihood);
}
