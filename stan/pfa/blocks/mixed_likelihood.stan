tree_log_likelihood = pfa_mixed_log_likelihood(centered_y, observed, error_variance, loadings,
                                               own_sd, precision, branches, left_child,
                                               right_child, level_start);
