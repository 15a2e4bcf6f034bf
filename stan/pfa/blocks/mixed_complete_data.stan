// For the shortcut: the tips' covariance is U diag(tree_eigenvalues) U'.
vector[N] tree_eigenvalues;
matrix[N, P] rotated_y;                  // U'y
vector[N] rotated_ones;                  // U'1
