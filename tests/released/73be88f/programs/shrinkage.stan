// Phylogenetic factor analysis with the orthogonal shrinkage prior: loadings = diag(sigma) * V.
functions {
  #include pfa/functions.stan
}
data {
  #include pfa/blocks/data.stan
  #include pfa/blocks/shrinkage_data.stan
}
parameters {
  matrix[K, P] directions;
  vector[K] scale_coordinates;
  vector<lower=0>[n_multipliers] multipliers;
  #include pfa/blocks/parameters.stan
  // The process's parameters go here.
}
transformed parameters {
  vector[K] sigma = pfa_scales(scale_coordinates, spacing);
  matrix[K, P] loadings;
  {
    matrix[K, P] V = pfa_split(directions, n_strong);
    loadings = rep_matrix(sigma, P) .* pfa_from_basis(V, basis_left, basis_right);
  }
  #include pfa/blocks/transformed.stan
  {
    matrix[n_nodes, K] branches = pfa_brownian(branch_length, K);
    #include pfa/blocks/likelihood.stan
  }
}
model {
  sigma ~ normal(0, pfa_shrinkage_sd(append_row(fixed_multipliers, multipliers)));
  multipliers ~ gamma(multiplier_shape, multiplier_rate);
  continuous_precision ~ gamma(precision_shape, precision_rate);
  cutpoints ~ normal(0, cutpoint_sd);
  // The priors of the process's parameters go here.
  target += log_sum_exp(tree_log_likelihood) - log(n_trees);
  // The priors above are on the transformed parameters, which is why these Jacobians are needed.
  target += pfa_scales_log_det(scale_coordinates, spacing);
  target += pfa_split_log_density(directions, n_strong, stiffness);
  #include pfa/blocks/jacobians.stan
}
generated quantities {
  int tree = categorical_logit_rng(tree_log_likelihood);
}
