// Many programs in one executable of CmdStan. PFA_PROGRAM says which one runs.
//
// With PFA_EVALUATE set, it does not sample. It prints the output's column names and then, for each
// unconstrained point on standard input, one line with the log density and its gradient.
#include <iomanip>
#include <stan/model/model_header.hpp>

// For the programs that are only evaluated. Stan's own base class has a virtual function for every
// form of the density, each of which would have to be compiled.
namespace stan::model {
template <typename Program>
struct only_evaluated : prob_grad {
  using prob_grad::prob_grad;
};
}  // namespace stan::model

#include "programs.hpp"  // Written by prebuilt.py, with FOR_EACH_PROGRAM and FOR_EACH_SAMPLED.

template <typename Program>
void evaluate(stan::io::var_context& data) {
  Program program(data);
  std::vector<std::string> names;
  program.constrained_param_names(names);
  for (const auto& name : names) std::cout << name << ' ';
  std::cout << '\n' << std::setprecision(17);

  Eigen::Matrix<stan::math::var, -1, 1> point(program.num_params_r());
  while (true) {
    for (int i = 0; i < point.size(); ++i) {
      double value;
      if (!(std::cin >> value)) std::exit(0);
      point[i] = value;
    }
    stan::math::var density = program.template log_prob<true, true>(point, &std::cerr);
    density.grad();
    std::cout << density.val();
    for (int i = 0; i < point.size(); ++i) std::cout << ' ' << point[i].adj();
    std::cout << '\n';
    stan::math::recover_memory();
  }
}

// CmdStan's main calls these two, which stanc writes at the end of a single program.
stan::model::model_base& new_model(stan::io::var_context& data, unsigned int seed,
                                   std::ostream* messages) {
  const std::string wanted = std::getenv("PFA_PROGRAM");
#define EVALUATE(name) \
  if (wanted == #name && std::getenv("PFA_EVALUATE")) evaluate<name##_namespace::name>(data);
  FOR_EACH_PROGRAM(EVALUATE)
#define MAKE(name) \
  if (wanted == #name) return *new name##_namespace::name(data, seed, messages);
  FOR_EACH_SAMPLED(MAKE)
  throw std::invalid_argument("no such program: " + wanted);
}

stan::math::profile_map& get_stan_profile_data() {
  static stan::math::profile_map none;
  return none;
}
