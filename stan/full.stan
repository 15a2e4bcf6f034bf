// Phylogenetic factor analysis with normal loadings whose scales are learned.
// The mixed model: traits = intercept + factors * loadings + own evolution + noise.
// Traits share noise, of covariance crossprod(noise_loadings) + diag(1 / precision).
// Rates vary: the variance that a branch adds is multiplied by exp(log_rates).
functions {
  #include pfa/functions.stan
  #include pfa/mixed.stan
  #include pfa/terms.stan
  #include pfa/shared_noise.stan
  #include pfa/rates.stan
}
data {
  #include pfa/blocks/mixed_data.stan
  #include pfa/blocks/learned_data.stan
  #include pfa/blocks/noise_data.stan
  int<lower=0> n_tip_factors;
  int n_states;  // P + n_tip_factors
  #include pfa/blocks/shared_noise_data.stan
  #include pfa/blocks/rates_data.stan
}
parameters {
  vector[n_coordinates] coordinates;
  vector<lower=0>[n_row_sds] row_sd;
  vector<lower=0>[n_continuous] noise_sd;
  vector<lower=0>[P] own_sd;
  #include pfa/blocks/mixed_parameters.stan
  // The process's parameters go here.
  matrix[n_noise_factors, P] noise_coordinates;  // in the traits' sds
  real<lower=0, upper=most_rate_sd> rate_clade_sd;
  real<lower=0, upper=most_rate_sd> rate_branch_sd;
  vector[n_rates] clade_steps;  // as multiples of their sds, as are the jumps
  vector[n_rates] branch_jumps;
}
transformed parameters {
  matrix[K, P] loadings
    = pfa_loadings(coordinates, K, P, free_cells, n_strong, basis_left, basis_right);
  loadings = pfa_scaled_loadings(loadings, row_sd, trait_unit, resolution);
  vector[n_continuous] continuous_precision = inv_square(noise_sd);
  #include pfa/blocks/mixed_derived.stan
  matrix[n_noise_factors, P] noise_loadings
    = noise_coordinates .* rep_matrix(trait_unit', n_noise_factors);
  // Fast or slow clades, plus jumps. A fit divides the rates by their mean.
  vector[n_rates] log_rates
    = has_rate .* (rate_clade_sd * pfa_motion(clade_steps, rate_length, rate_parent)
                   + rate_branch_sd * branch_jumps);
  {
    matrix[n_nodes, 1] branches = pfa_brownian(branch_length, 1);
    #include pfa/blocks/mixed_cells.stan
    #include pfa/blocks/terms_parts.stan
    if (n_noise_factors > 0) {
      tip_loadings[1:n_noise_factors] = noise_loadings;
    }
    branch_multiplier = branch_multiplier .* exp(log_rates[tree_node]);
    #include pfa/blocks/terms_messages.stan
    #include pfa/blocks/terms_taxa.stan
    #include pfa/blocks/terms_likelihood.stan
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
  noise_coordinates ~ pfa_shared_noise(noise_wishart_scale);
  rate_clade_sd ~ normal(0, clade_rate_scale);
  rate_branch_sd ~ normal(0, branch_rate_scale);
  clade_steps ~ std_normal();
  branch_jumps ~ std_normal();
  target += log_sum_exp(tree_log_likelihood) - log(n_trees);
  // The priors above are on the transformed parameters, which is why these Jacobians are needed.
  target += pfa_loadings_log_det(coordinates, free_cells, n_strong, basis_left);
  target += pfa_scaled_loadings_log_det(row_sd, is_free, resolution);
  #include pfa/blocks/mixed_jacobians.stan
}
generated quantities {
  int tree = categorical_logit_rng(tree_log_likelihood);
}
