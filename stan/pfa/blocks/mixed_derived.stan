vector[P] intercept = rep_vector(0, P);
vector[P] precision = rep_vector(liability_precision, P);
vector[n_cutpoints] cutpoints;
vector[n_liabilities] liabilities;
vector[n_trees] tree_log_likelihood;
matrix[save_branches * n_nodes, 2] saved_branches;
if (n_intercepts > 0) {
  intercept[intercept_traits]
    = intercept_mean + trait_unit[intercept_traits] .* intercept_coordinates;
}
if (n_continuous > 0) {
  precision[continuous_traits] = continuous_precision;
}
if (n_cutpoints > 0) {
  cutpoints = pfa_cutpoints(cutpoint_coordinates, cutpoint_is_first);
}
if (n_liabilities > 0) {
  // Levels say little about a liability's scale. With distances from single thresholds in units of
  // the trait's sd, NUTS can change that scale without moving every cell's coordinate.
  vector[n_one_sided] spread = pfa_total_sd(loadings, own_sd, precision)[one_sided_traits];
  vector[n_one_sided] signed_spread = liability_side .* spread;
  liabilities = pfa_liabilities(liability_coordinates, append_row(0, cutpoints), liability_bound,
                                signed_spread, liability_upper_bound);
}
