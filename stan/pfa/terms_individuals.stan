// Individuals, under the mixed model with further terms. It needs individuals.stan.

/**
 * pfa_row_messages, where each taxon has its own noise and there may be more states than traits.
 *
 * @param y R x V: the individuals' values less their means
 * @param observed R x V: 1 where y has a value, else 0
 * @param error_variance R x V: that of each value's known error
 * @param first_row the first individual of each taxon, then R + 1
 * @param within_loadings J x P
 * @param within_sd the sd of each trait's noise within taxa
 * @param noise_variance N x P: that of each taxon's independent noise
 * @param states S x P: the states' loadings
 * @param traits which of the P traits the columns of y are
 */
matrix pfa_state_row_messages(matrix y, matrix observed, matrix error_variance,
                              array[] int first_row, matrix within_loadings, vector within_sd,
                              matrix noise_variance, matrix states, array[] int traits) {
  int S = rows(states);
  // That function takes the number of states from the columns, and reads only those of `traits`.
  matrix[S, S] padded = rep_matrix(0, S, S);
  padded[:, 1:cols(states)] = states;
  matrix[rows(noise_variance), (S * (S + 1)) %/% 2 + S + 1] result;
  for (i in 1:rows(noise_variance)) {
    int first = first_row[i];
    int last = first_row[i + 1] - 1;
    matrix[1, cols(result)] message
      = pfa_row_messages(y[first:last], observed[first:last], error_variance[first:last],
                         {1, last - first + 2}, within_loadings, within_sd,
                         inv(noise_variance[i]'), padded, traits);
    result[i] = message[1];
  }
  return result;
}
