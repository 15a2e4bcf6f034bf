// Phylogenetic factor analysis with normal loadings whose scales are learned.
// The mixed model: traits = intercept + factors * loadings + own evolution + noise.
functions {
  #include pfa/functions.stan
  #include pfa/mixed.stan
}
data {
  #include pfa/blocks/mixed_data.stan
  #include pfa/blocks/learned_data.stan
  #include pfa/blocks/noise_data.stan
}
parameters {
  vector[n_coordinates] coordinates;
  vector<lower=0>[n_row_sds] row_sd;
  vector<lower=0>[n_continuous] noise_sd;
  vector<lower=0>[P] own_sd;
  #include pfa/blocks/mixed_parameters.stan
  // The process's parameters go here.
}
transformed parameters {
  matrix[K, P] loadings
    = pfa_loadings(coordinates, K, P, free_cells, n_strong, basis_left, basis_right);
  loadings = pfa_scaled_loadings(loadings, row_sd, trait_unit, resolution);
  vector[n_continuous] continuous_precision = inv_square(noise_sd);
  #include pfa/blocks/mixed_derived.stan
  {
    matrix[n_nodes, 1] branches = pfa_brownian(branch_length, 1);
    #include pfa/blocks/mixed_cells.stan
    #include pfa/blocks/mixed_likelihood.stan
  }
}
model {
  loadings ~ pfa_learned(row_sd, wishart_scale, is_free, trait_unit);
  row_sd ~ student_t(degrees, 0, row_scale);
  noise_sd ~ student_t(degrees, 0, noise_scale);
  target += -sum(noise_floor .* continuous_precision);
  cutpoints ~ normal(0, cutpoint_sd);
  intercept[intercept_traits] ~ normal(intercept_mean, intercept_sd);
  own_sd ~ student_t(degrees, 0, own_scale);
  // The priors of the process's parameters go here.
  target += log_sum_exp(tree_log_likelihood) - log(n_trees);
  // The priors above are on the transformed parameters, which is why these Jacobians are needed.
  target += pfa_loadings_log_det(coordinates, free_cells, n_strong, basis_left);
  target += pfa_scaled_loadings_log_det(row_sd, is_free, resolution);
  #include pfa/blocks/mixed_jacobians.stan
}
generated quantities {
  int tree = categorical_logit_rng(tree_log_likelihood);
}
