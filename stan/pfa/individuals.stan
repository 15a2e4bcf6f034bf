// Several rows for one taxon. Row r is its taxon's value, plus scores[r] * within_loadings, plus
// independent noise. The scores are standard normal, and are integrated out.

/**
 * The message that each taxon's rows send to its factors, as pfa_cell_messages lays it out.
 *
 * @param y R x V: the rows' values less their means
 * @param observed R x V: 1 where y has a value, else 0
 * @param error_variance R x V: that of each value's known error
 * @param first_row the first row of each taxon, then R + 1
 * @param within_loadings J x P
 * @param within_sd the sd of each trait's noise within taxa
 * @param precision that of each trait's noise between taxa
 * @param root from pfa_evolution_root
 * @param traits which of the P traits the columns of y are
 */
matrix pfa_row_messages(matrix y, matrix observed, matrix error_variance, array[] int first_row,
                        matrix within_loadings, vector within_sd, vector precision, matrix root,
                        array[] int traits) {
  int N = size(first_row) - 1;
  int P = cols(root);
  int V = cols(y);
  int J = rows(within_loadings);
  int width = (P * (P + 1)) %/% 2 + P;
  array[width] int slot_row = pfa_slot_rows(P, 1);
  array[width] int slot_column = pfa_slot_columns(P, 1);
  array[width + 1] int cell;
  for (s in 1:width) {
    cell[s] = (slot_column[s] - 1) * (P + 1) + slot_row[s];
  }
  cell[width + 1] = (P + 1) * (P + 1);
  matrix[rows(y), V] variance = rep_matrix(square(within_sd[traits])', rows(y)) + error_variance;
  matrix[rows(y), V] weight = observed ./ variance;
  vector[rows(y)] constant = (observed .* (log(2 * pi() * variance) + weight .* square(y)))
                             * rep_vector(1, V);
  // Each message is the table [Q, h; h', -2 c], which every step below changes in the same way.
  matrix[V + 1, P + 1] to_factors
    = append_row(append_col(root[:, traits]', rep_vector(0, V)),
                 append_col(rep_row_vector(0, P), 1));
  matrix[N, width + 1] result;
  for (i in 1:N) {
    matrix[V + 1, V + 1] table = rep_matrix(0, V + 1, V + 1);
    real log_spread = 0;
    for (r in first_row[i]:(first_row[i + 1] - 1)) {
      vector[V] h = (weight[r] .* y[r])';
      matrix[V, V + 1] top = append_col(diag_matrix(weight[r]'), h);
      table += append_row(top, append_col(h', constant[r]));
      if (J > 0) {
        matrix[J, V + 1] pull = within_loadings[:, traits] * top;
        matrix[J, J] gram = pull[:, 1:V] * within_loadings[:, traits]';
        matrix[J, J] spread
          = cholesky_decompose(0.5 * (gram + gram') + diag_matrix(rep_vector(1, J)));
        table -= crossprod(mdivide_left_tri_low(spread, pull));
        log_spread += 2 * sum(log(diagonal(spread)));
      }
    }
    // The noise between taxa lies between these rows and what the taxon inherits.
    matrix[V, V] widened = cholesky_decompose(0.5 * (table[1:V, 1:V] + table[1:V, 1:V]')
                                              + diag_matrix(precision[traits]));
    table -= crossprod(mdivide_left_tri_low(widened, table[1:V]));
    log_spread += 2 * sum(log(diagonal(widened))) - sum(log(precision[traits]));
    row_vector[width + 1] message = to_vector(to_factors' * table * to_factors)[cell]';
    result[i] = append_col(message[1:width], -0.5 * (message[width + 1] + log_spread));
  }
  return result;
}

/**
 * The prior of the loadings within taxa, up to a constant: that of pfa_learned_lpdf.
 *
 * @param x J x V, in the traits' sds
 * @param wishart_scale above 0
 */
real pfa_within_lpdf(matrix x, real wishart_scale) {
  real result = 0;
  if (rows(x) > 0) {
    matrix[rows(x), rows(x)] squares
      = tcrossprod(x) + diag_matrix(rep_vector(wishart_scale, rows(x)));
    result -= (rows(x) + 1 + cols(x)) * sum(log(diagonal(cholesky_decompose(squares))));
  }
  return result;
}
