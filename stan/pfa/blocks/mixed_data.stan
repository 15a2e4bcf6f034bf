// What data.stan is to the paper's model. Here K may be 0, and the root has no prior.

// Traits, standardised.
int<lower=1> N;                          // taxa
int<lower=1> P;                          // traits
int<lower=0, upper=P> K;                 // factors
matrix[N, P] y;                          // 0 where missing or discrete
matrix[N, P] observed;                   // 1 or 0
matrix<lower=0>[N, P] error_variance;    // of each cell's known error, or 0
vector<lower=0>[P] trait_unit;           // each trait's sd in y; 1 for a liability

// Trees, one after another. Each is binary, of height 1, and numbered by level: the N tips in the
// order of the rows of y, then children before parents. Polytomies have branches of length 0.
int<lower=1> n_trees;
int<lower=1> n_nodes;                    // n_trees * (2 * N - 1)
int<lower=1> n_levels;
array[n_trees, n_levels + 1] int level_start;
array[n_nodes] int left_child;           // within the tree; 0 at a tip
array[n_nodes] int right_child;
vector[n_nodes] branch_length;           // above the node; 0 at the root
vector[n_nodes] branch_start;            // from the root to the top of that branch
vector[n_nodes] is_tip;                  // 1 or 0
array[n_nodes] int node_taxon;           // the row of y; 0 inside the tree
array[n_nodes] int tree_node;            // the node of pystanpfa's Tree, counted from 1

// Priors, in the units of y.
int<lower=0, upper=P> n_intercepts;
array[n_intercepts] int intercept_traits;  // those without cut points
vector[n_intercepts] intercept_mean;
vector<lower=0>[n_intercepts] intercept_sd;
vector<lower=0>[P] own_scale;
real<lower=0> degrees;                   // of every half-Student-t prior
vector[2] process_prior;                 // the settings of a built-in process's prior

// Binary and ordinal traits.
int<lower=0, upper=P> n_continuous;
array[n_continuous] int continuous_traits;
real<lower=0> liability_precision;
real<lower=0> cutpoint_sd;
int<lower=0> n_cutpoints;
array[n_cutpoints] int cutpoint_is_first;
int<lower=0> n_liabilities;
int<lower=0, upper=n_liabilities> n_one_sided;
array[n_liabilities] int liability_cell;   // in to_vector(y)
array[n_liabilities] int liability_bound;  // in append_row(0, cutpoints)
vector[n_one_sided] liability_side;
array[n_one_sided] int one_sided_traits;
array[n_liabilities - n_one_sided] int liability_upper_bound;

// 1 writes the process's result with each draw, as saved_branches.
int<lower=0, upper=1> save_branches;
