// Phylogenetic factor analysis with normal loadings whose scales are learned.
// The mixed model: traits = intercept + factors * loadings + own evolution + noise.
functions {
  #include pfa/functions.stan
  #include pfa/mixed.stan
  #include pfa/individuals.stan
}
data {
  #include pfa/blocks/mixed_data.stan
  #include pfa/blocks/learned_data.stan
  #include pfa/blocks/noise_data.stan
  #include pfa/blocks/covariates_data.stan
  #include pfa/blocks/individuals_data.stan
  matrix[R, C] row_x;                      // the covariates of each individual
}
parameters {
  vector[n_coordinates] coordinates;
  vector<lower=0>[n_row_sds] row_sd;
  vector<lower=0>[n_continuous] noise_sd;
  vector<lower=0>[P] own_sd;
  #include pfa/blocks/mixed_parameters.stan
  // The process's parameters go here.
  vector[n_coefficients] coefficient_coordinates;
  matrix[J, V] within_coordinates;
  vector<lower=0>[V] relative_within_sd;
}
transformed parameters {
  matrix[K, P] loadings
    = pfa_loadings(coordinates, K, P, free_cells, n_strong, basis_left, basis_right);
  loadings = pfa_scaled_loadings(loadings, row_sd, trait_unit, resolution);
  vector[n_continuous] continuous_precision = inv_square(noise_sd);
  #include pfa/blocks/mixed_derived.stan
  matrix[C, P] coefficients
    = pfa_coefficients(coefficient_coordinates, coefficient_cells, C, trait_unit);
  #include pfa/blocks/individuals_derived.stan
  {
    matrix[n_nodes, 1] branches = pfa_brownian(branch_length, 1);
    #include pfa/blocks/mixed_cells.stan
    centered_y -= x * coefficients;
    matrix[R, V] centered_rows = row_y - rep_matrix(intercept[varying_traits]', R);
    centered_rows -= row_x * coefficients[:, varying_traits];
    #include pfa/blocks/individuals_likelihood.stan
  }
}
model {
  loadings ~ pfa_learned(row_sd, wishart_scale, is_free, trait_unit);
  row_sd ~ student_t(degrees, 0, row_scale);
  noise_sd ~ student_t(degrees, 0, noise_scale);
  target += -sum(noise_floor .* continuous_precision);
  own_sd ~ student_t(degrees, 0, own_scale);
  intercept[intercept_traits] ~ normal(intercept_mean, intercept_sd);
  cutpoints ~ normal(0, cutpoint_sd);
  // The priors of the process's parameters go here.
  coefficient_coordinates ~ normal(0, coefficient_sd);
  within_coordinates ~ pfa_within(wishart_scale);
  relative_within_sd ~ student_t(degrees, 0, within_scale);
  target += -within_floor * sum(inv_square(relative_within_sd));
  target += log_sum_exp(tree_log_likelihood) - log(n_trees);
  // The priors above are on the transformed parameters, which is why these Jacobians are needed.
  target += pfa_loadings_log_det(coordinates, free_cells, n_strong, basis_left);
  target += pfa_scaled_loadings_log_det(row_sd, is_free, resolution);
  #include pfa/blocks/mixed_jacobians.stan
}
generated quantities {
  int tree = categorical_logit_rng(tree_log_likelihood);
}
