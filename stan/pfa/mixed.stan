// The mixed model: its likelihood, with all evolution integrated out, and its learned prior.

/**
 * A square root of the traits' evolutionary covariance, loadings' * loadings + diag(own_sd^2).
 *
 * The factors and the own evolution share one process, so together they are P factors whose
 * loadings are this root.
 *
 * @param loadings K x P
 * @param own_sd the sd of each trait's own evolution
 */
matrix pfa_evolution_root(matrix loadings, vector own_sd) {
  matrix[rows(own_sd), rows(own_sd)] covariance = diag_matrix(square(own_sd));
  if (rows(loadings) > 0) {
    covariance += crossprod(loadings);
  }
  return cholesky_decompose(covariance)';
}

/**
 * Each tip's message to those P factors: the upper triangle of Q, then h, then c.
 *
 * @param y N x P values less their means
 * @param observed N x P: 1 where y has a value, else 0
 * @param error_variance N x P: that of each value's known error
 * @param root from pfa_evolution_root
 * @param precision each trait's residual precision
 */
matrix pfa_cell_messages(matrix y, matrix observed, matrix error_variance, matrix root,
                         vector precision) {
  int N = rows(y);
  int P = cols(y);
  vector[P] ones = rep_vector(1, P);
  matrix[N, P] variance = rep_matrix(inv(precision)', N) + error_variance;
  matrix[N, P] weight = observed ./ variance;
  matrix[N, P] weighted = weight .* y;
  matrix[N, (P * (P + 1)) %/% 2 + P] tips = pfa_tip_messages(weighted, weight, root, ones, 0);
  vector[N] twice = (observed .* log(2 * pi() * variance) + weighted .* y) * ones;
  return append_col(tips, -0.5 * twice);
}

/**
 * The log-likelihood on each tree, from the tips' messages. The cost is N P^3.
 *
 * @param messages from pfa_cell_messages
 * @param N number of taxa
 * @param P number of traits
 * @param branches a process's result for one factor: a row a node, its variance and any pull
 * @param left_child each node's first child, numbered within its tree
 * @param right_child each node's second child
 * @param level_start a row a tree: the first node of each level, then one past the last node
 */
vector pfa_mixed_traverse(matrix messages, int N, int P, matrix branches, array[] int left_child,
                          array[] int right_child, array[,] int level_start) {
  int n = 2 * N - 1;
  if (rows(branches) != n * size(level_start) || cols(branches) < 1 || cols(branches) > 2) {
    reject("branches needs a row for each node and, under the mixed model, 1 or 2 columns");
  }
  int width = (P * (P + 1)) %/% 2 + P;
  matrix[N, width] tips = messages[:, 1:width];
  array[P * cols(branches)] int column;
  for (j in 1:(P * cols(branches))) {
    column[j] = j <= P ? 1 : 2;
  }
  vector[size(level_start)] result;
  for (m in 1:size(level_start)) {
    int first = (m - 1) * n + 1;
    int last = m * n;
    matrix[n, cols(branches)] in_tree = branches[first:last];
    matrix[n, size(column)] repeated = in_tree[:, column];
    result[m] = 0.5 * sum(pfa_traverse(tips, repeated, P, left_child[first:last],
                                       right_child[first:last], level_start[m]));
  }
  return result + sum(messages[:, width + 1]);
}

/**
 * The covariates' coefficients (C x P), from the free ones in units of their traits' sds.
 *
 * @param coordinates the free ones
 * @param cells where they are in to_vector of the result; the others are 0
 * @param C number of covariates
 * @param trait_unit each trait's sd
 */
matrix pfa_coefficients(vector coordinates, array[] int cells, int C, vector trait_unit) {
  vector[C * rows(trait_unit)] flat = rep_vector(0, C * rows(trait_unit));
  flat[cells] = coordinates;
  return to_matrix(flat, C, rows(trait_unit)) .* rep_matrix(trait_unit', C);
}

/**
 * The log-likelihood of complete data, where the covariance between tips is known.
 *
 * With that covariance U diag(s) U', the rows of U'y are independent, and within a row the own
 * evolution is only more noise. That leaves K factors to integrate out, at a cost of N P K^2.
 *
 * @param rotated_y N x P: U' times the values less their intercepts
 * @param tree_eigenvalues s
 * @param loadings K x P
 * @param own_sd the sd of each trait's own evolution
 * @param precision each trait's residual precision
 */
real pfa_mixed_complete_log_likelihood(matrix rotated_y, vector tree_eigenvalues, matrix loadings,
                                       vector own_sd, vector precision) {
  int N = rows(rotated_y);
  int P = cols(rotated_y);
  int K = rows(loadings);
  matrix[N, P] weight = inv(tree_eigenvalues * square(own_sd)' + rep_matrix(inv(precision)', N));
  matrix[N, P] weighted = weight .* rotated_y;
  real twice = sum(log(weight)) - sum(weighted .* rotated_y) - N * P * log(2 * pi());
  if (K > 0) {
    matrix[N, (K * (K + 1)) %/% 2 + K] tips
      = pfa_tip_messages(weighted, weight, loadings, rep_vector(1, P), 0);
    twice += sum(pfa_traverse(tips, rep_matrix(tree_eigenvalues, K), K, {0}, {0}, {1, N + 1}));
  }
  return 0.5 * twice;
}

/**
 * Each trait's sd at a tip of depth 1, from all its sources.
 *
 * @param loadings K x P
 * @param own_sd the sd of each trait's own evolution
 * @param precision each trait's residual precision
 */
vector pfa_total_sd(matrix loadings, vector own_sd, vector precision) {
  vector[rows(own_sd)] variance = square(own_sd) + inv(precision);
  if (rows(loadings) > 0) {
    variance += square(loadings)' * rep_vector(1, rows(loadings));
  }
  return sqrt(variance);
}

/**
 * Loadings in the traits' units, for the learned prior.
 *
 * A row whose sd is below `resolution` is sampled as a multiple of that sd. Otherwise a factor
 * that the data do not need would make a funnel, in which NUTS diverges.
 *
 * @param x K x P, from pfa_loadings
 * @param row_sd the sds of the first rows
 * @param trait_unit each trait's sd
 * @param resolution about the standard error of a loading, as a share of its trait's sd
 */
matrix pfa_scaled_loadings(matrix x, vector row_sd, vector trait_unit, real resolution) {
  vector[rows(x)] scale = rep_vector(1, rows(x));
  for (k in 1:rows(row_sd)) {
    scale[k] = row_sd[k] / hypot(row_sd[k], resolution);
  }
  return x .* (scale * trait_unit');
}

/**
 * The log Jacobian of pfa_scaled_loadings, up to a constant.
 *
 * @param row_sd the sds of the first rows
 * @param is_free K x P: 0 where a loading is held at zero, else 1
 * @param resolution as in pfa_scaled_loadings
 */
real pfa_scaled_loadings_log_det(vector row_sd, matrix is_free, real resolution) {
  real result = 0;
  for (k in 1:rows(row_sd)) {
    result += sum(is_free[k]) * log(row_sd[k] / hypot(row_sd[k], resolution));
  }
  return result;
}

/**
 * The learned prior of the loadings, up to a constant.
 *
 * In units of the traits' sds, each of the first rows is normal with an sd of its own. The other
 * n rows have Normal(0, Psi) columns, and Psi ~ InverseWishart(n + 1, wishart_scale * I) is
 * integrated out.
 *
 * @param loadings K x P
 * @param row_sd the sds of the first rows
 * @param wishart_scale above 0
 * @param is_free K x P: 0 where a loading is held at zero, else 1; the same in the last n rows
 * @param trait_unit each trait's sd
 */
real pfa_learned_lpdf(matrix loadings, vector row_sd, real wishart_scale, matrix is_free,
                      vector trait_unit) {
  int K = rows(loadings);
  int n = K - rows(row_sd);
  matrix[K, cols(loadings)] x = loadings ./ rep_matrix(trait_unit', K);
  real result = 0;
  for (k in 1:rows(row_sd)) {
    result -= sum(is_free[k]) * log(row_sd[k]) + 0.5 * dot_self(x[k]) / square(row_sd[k]);
  }
  if (n > 0) {
    matrix[n, n] squares = tcrossprod(x[(K - n + 1):K]) + diag_matrix(rep_vector(wishart_scale, n));
    result -= (n + 1 + sum(is_free[K])) * sum(log(diagonal(cholesky_decompose(squares))));
  }
  return result;
}
