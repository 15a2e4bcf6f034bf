#include pfa/blocks/jacobians.stan
if (n_one_sided > 0) {
  target += sum(log(pfa_total_sd(loadings, own_sd, precision)[one_sided_traits]));
}
