matrix[P, P] root = pfa_evolution_root(loadings, own_sd);
matrix[N, (P * (P + 1)) %/% 2 + P + 1] messages
  = pfa_cell_messages(centered_y, taxon_observed, error_variance, root, precision);
matrix[N, cols(messages)] of_rows
  = pfa_row_messages(centered_rows, row_observed, row_error_variance, first_row, within_loadings,
                     within_sd, precision, root, varying_traits);
messages += of_rows;
tree_log_likelihood = pfa_mixed_traverse(messages, N, P, branches, left_child, right_child,
                                         level_start);
