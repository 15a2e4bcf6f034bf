vector[P] precision = rep_vector(liability_precision, P);
vector[n_cutpoints] cutpoints;
vector[n_liabilities] liabilities;
vector[n_trees] tree_log_likelihood;
matrix[save_branches * n_nodes, 2 * K] saved_branches;
if (n_continuous > 0) {
  precision[continuous_traits] = continuous_precision;
}
if (n_cutpoints > 0) {
  cutpoints = pfa_cutpoints(cutpoint_coordinates, cutpoint_is_first);
}
if (n_liabilities > 0) {
  liabilities = pfa_liabilities(liability_coordinates, append_row(0, cutpoints),
                                liability_bound, liability_side, liability_upper_bound);
}
