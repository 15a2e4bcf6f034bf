if (n_cutpoints > 0) {
  target += pfa_cutpoints_log_det(cutpoint_coordinates, cutpoint_is_first);
}
if (n_liabilities > 0) {
  target += pfa_liabilities_log_det(liability_coordinates, append_row(0, cutpoints),
                                    liability_bound, liability_upper_bound);
}
