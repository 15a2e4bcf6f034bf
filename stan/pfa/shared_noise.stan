// Noise that traits share. The likelihood that reads it is that of terms.stan.

/**
 * The prior of the loadings of shared noise, up to a constant.
 *
 * Each of the columns is Normal(0, Psi), and Psi ~ InverseWishart(rows + 1, wishart_scale * I) is
 * integrated out.
 *
 * @param x a row for each factor of the noise, in the traits' sds
 * @param wishart_scale above 0
 */
real pfa_shared_noise_lpdf(matrix x, real wishart_scale) {
  real result = 0;
  if (rows(x) > 0) {
    matrix[rows(x), rows(x)] squares
      = tcrossprod(x) + diag_matrix(rep_vector(wishart_scale, rows(x)));
    result -= (rows(x) + 1 + cols(x)) * sum(log(diagonal(cholesky_decompose(squares))));
  }
  return result;
}
