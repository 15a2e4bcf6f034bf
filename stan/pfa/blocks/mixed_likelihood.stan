matrix[P, P] root = pfa_evolution_root(loadings, own_sd);
matrix[N, (P * (P + 1)) %/% 2 + P + 1] messages
  = pfa_cell_messages(centered_y, observed, error_variance, root, precision);
tree_log_likelihood = pfa_mixed_traverse(messages, N, P, branches, left_child, right_child,
                                         level_start);
