// Complete data under Brownian motion: the tree enters through its eigenvalues and eigenvectors.
matrix[N, P] centered_y = rotated_y - rotated_ones * intercept';
tree_log_likelihood[1] = pfa_mixed_complete_log_likelihood(centered_y, tree_eigenvalues, loadings,
                                                           own_sd, precision);
