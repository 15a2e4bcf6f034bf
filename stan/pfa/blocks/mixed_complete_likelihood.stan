tree_log_likelihood[1] = pfa_mixed_complete_log_likelihood(centered_y, tree_eigenvalues, loadings,
                                                           own_sd, precision);
