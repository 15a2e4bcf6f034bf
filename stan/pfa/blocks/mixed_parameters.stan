vector[n_intercepts] intercept_coordinates;
vector[n_cutpoints] cutpoint_coordinates;
vector[n_liabilities] liability_coordinates;
