// Coordinates for loadings that matter only up to rotation, so that NUTS need not circle them.

/**
 * Rows given in a basis, as plain rows: x * Q', for an orthogonal Q' = I - left * right.
 *
 * @param x one row a factor
 * @param basis_left P x K; with basis_right, K Householder reflections multiplied out
 * @param basis_right K x P
 */
matrix pfa_from_basis(matrix x, matrix basis_left, matrix basis_right) {
  return x - (x * basis_left) * basis_right;
}

/**
 * One matrix [R, B] for each set of K x P matrices that differ by a rotation.
 *
 * R is upper triangular with a positive diagonal.
 *
 * @param coordinates the log of R's diagonal, the cells above it, then B; all column by column
 * @param K number of rows
 * @param P number of columns
 * @param n_strong the first n_strong rows of B are sampled as multiples of R's, which suits
 *   factors that the data fix well
 */
matrix pfa_rotation_free(vector coordinates, int K, int P, int n_strong) {
  int n_triangle = (K * (K + 1)) %/% 2;
  array[K * K] int source = rep_array(1, K * K);
  int at = K + 1;
  for (j in 1:K) {
    source[(j - 1) * K + j] = j + 1;
    for (i in 1:(j - 1)) {
      at += 1;
      source[(j - 1) * K + i] = at;
    }
  }
  // tail(), not a range: compiled Stan refuses an empty range that starts past the end.
  vector[n_triangle - K] above = tail(coordinates[1:n_triangle], n_triangle - K);
  vector[n_triangle + 1] cells = append_row(0, append_row(exp(coordinates[1:K]), above));
  matrix[K, K] triangle = to_matrix(cells[source], K, K);
  matrix[K, P - K] rest = to_matrix(tail(coordinates, K * (P - K)), K, P - K);
  if (n_strong > 0 && P > K) {
    vector[K] strong = append_row(rep_vector(1, n_strong), rep_vector(0, K - n_strong));
    rest = (triangle .* (strong * strong') + diag_matrix(1 - strong)) * rest;
  }
  return append_col(triangle, rest);
}

/**
 * The log Jacobian of pfa_rotation_free, with the volume of each set of rotations.
 *
 * With this in the target, any density of [R, B] that ignores rotations gives L'L the law that it
 * has on a free matrix L. The arguments are those of pfa_rotation_free.
 */
real pfa_rotation_free_log_det(vector coordinates, int K, int P, int n_strong) {
  vector[K] power;
  for (j in 1:K) {
    power[j] = 1 + (K - j) + (j <= n_strong ? P - K : 0);
  }
  return dot_product(power, coordinates[1:K]);
}

/**
 * Loadings with a pattern of zeros, whose last rows may matter only up to rotation.
 *
 * @param coordinates the loadings that are sampled as they are, then those of pfa_rotation_free
 * @param K number of factors
 * @param P number of traits
 * @param free_cells where the loadings that are not zero are in to_vector(loadings): those
 *   sampled as they are, then the block that may rotate, column by column
 * @param n_strong as in pfa_rotation_free
 * @param basis_left as in pfa_from_basis; a column for each row of the block that may rotate
 * @param basis_right as in pfa_from_basis
 */
matrix pfa_loadings(vector coordinates, int K, int P, array[] int free_cells, int n_strong,
                    matrix basis_left, matrix basis_right) {
  int n_rows = cols(basis_left);
  int n_columns = rows(basis_left);
  int n_plain = size(free_cells) - n_rows * n_columns;
  vector[K * P] cells = rep_vector(0, K * P);
  if (n_rows == 0) {
    cells[free_cells] = coordinates;
  } else {
    vector[rows(coordinates) - n_plain] rotating = coordinates[(n_plain + 1):rows(coordinates)];
    matrix[n_rows, n_columns] block = pfa_rotation_free(rotating, n_rows, n_columns, n_strong);
    cells[free_cells] = append_row(coordinates[1:n_plain],
                                   to_vector(pfa_from_basis(block, basis_left, basis_right)));
  }
  return to_matrix(cells, K, P);
}

/**
 * The log Jacobian of pfa_loadings, whose arguments these are.
 */
real pfa_loadings_log_det(vector coordinates, array[] int free_cells, int n_strong,
                          matrix basis_left) {
  int n_rows = cols(basis_left);
  int n_plain = size(free_cells) - n_rows * rows(basis_left);
  real result = 0;
  if (n_rows > 0) {
    vector[n_rows] diagonal_logs = coordinates[(n_plain + 1):(n_plain + n_rows)];
    result = pfa_rotation_free_log_det(diagonal_logs, n_rows, rows(basis_left), n_strong);
  }
  return result;
}

/**
 * pfa_rotation_free, with its log Jacobian added to the target.
 */
matrix pfa_rotation_free_lp(vector coordinates, int K, int P, int n_strong) {
  target += pfa_rotation_free_log_det(coordinates, K, P, n_strong);
  return pfa_rotation_free(coordinates, K, P, n_strong);
}

/**
 * pfa_loadings, with its log Jacobian added to the target.
 */
matrix pfa_loadings_lp(vector coordinates, int K, int P, array[] int free_cells, int n_strong,
                       matrix basis_left, matrix basis_right) {
  target += pfa_loadings_log_det(coordinates, free_cells, n_strong, basis_left);
  return pfa_loadings(coordinates, K, P, free_cells, n_strong, basis_left, basis_right);
}
