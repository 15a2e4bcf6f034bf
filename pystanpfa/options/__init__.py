"""The table of options. Each is declared once: a term's in its home, and the others here.

The flags and their help, the keys of a config file, the record that guards a resumed run and the
command that repeats a fit are all made from this table. `--help` reads it, so it must not import
a numerical library.
"""

from functools import partial

from ..base.option import (
    COUNT,
    FILE,
    HOW,
    NAME,
    NAMES,
    NUMBER,
    NUMBERS,
    PAIRS,
    SUFFIX,
    SWITCH,
    TEXTS,
    Group,
    Kind,
    Option,
)
from ..model import options as of_model
from ..model.terms.covariates import options as of_covariates
from ..model.terms.discrete import options as of_discrete
from ..model.terms.individuals import options as of_individuals
from ..model.terms.loadings import options as of_loadings
from ..model.terms.noise import options as of_noise
from ..model.terms.own_evolution import options as of_own_evolution
from ..model.terms.process import options as of_process
from ..model.terms.rates import options as of_rates
from ..model.terms.root import options as of_root
from ..model.terms.shared_noise import options as of_shared_noise
from ..model.terms.trees import options as of_trees


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def by_name(*groups: Group) -> dict[str, Option]:
    """The options of these groups. Where two have the same name, the first hides the other."""
    options: dict[str, Option] = {}
    for group in groups:
        for option in group:
            options.setdefault(option.name, option)
    return options


# The record of a run has digests of the data, which show all that these options do.
_digested = partial(Option, recorded=False)

READING = Group(
    "Reading the data",
    _digested("sequences", FILE, "Aligned DNA to infer the tree from: FASTA, Nexus or PHYLIP."),
    _digested("columns", NAMES, "The traits to use.", unset="all numeric columns"),
    _digested("exclude", NAMES, "Columns to leave out."),
    _digested("binary", NAMES, "Traits with two levels, or all."),
    _digested("ordinal", NAMES, 'Traits with ordered levels. Order words as "size=S<M<L".'),
    _digested("categorical", NAMES, "Columns to expand to a binary trait for each level."),
    _digested(
        "plain_levels", SWITCH, "Treat those levels as unrelated traits.", needs="categorical"
    ),
    _digested("log", NAMES, "Traits and covariates to take the log of, or all."),
    _digested("covariates", NAMES, "Columns that predict the traits, and interactions as a:b."),
    _digested(
        "reference", Kind("COLUMN=LEVEL", list), "A covariate's reference level.", unset="the first"
    ),
    _digested("individuals", SWITCH, "Model the several rows of a taxon as individuals."),
    _digested("average", SWITCH, "Take the means of a taxon's rows instead."),
    _digested("se", PAIRS, "A trait's standard errors. Repeatable."),
    _digested("se_suffix", SUFFIX, "What ends the names of all such columns, such as _se."),
    _digested("sd", PAIRS, "A trait's standard deviations, in place of errors. Repeatable."),
    _digested("sd_suffix", SUFFIX, "What ends the names of all such columns."),
    _digested(
        "sample_size", Kind("[TRAIT=]COLUMN", list), "The sample sizes of those. Repeatable."
    ),
    _digested("sample_size_suffix", SUFFIX, "What ends the names of all such columns."),
    _digested("long", NAMES, "For a row per value: the columns of traits' names and of values."),
    _digested("specimens", FILE, "For a TPS file: each specimen's taxon and other columns."),
    _digested("negative_na", SWITCH, "For a TPS file: negative coordinates mean missing."),
    _digested("no_curves", SWITCH, "For a TPS file: leave out the curves' points."),
    _digested("rename", FILE, "Two columns: names in the table, and the same in the tree."),
    _digested("na", TEXTS, "A value that means missing, or COLUMN=VALUE. Repeatable."),
    _digested("not_na", TEXTS, "A value such as -999 that is real, or COLUMN=VALUE. Repeatable."),
    _digested(
        "standardize",
        HOW,
        "each, center, largest, landmarks or none.",
        "each",
        unset="each; for a TPS file, landmarks",
    ),
    _digested("taxon_column", NAME, "The column of taxa.", unset="found from the tree"),
    _digested("sheet", NAME, "The sheet of an xlsx file."),
    _digested(
        "decimal",
        Kind("MARK", str),
        "The decimal mark: a point or a comma.",
        unset="found from the table",
    ),
    _digested("encoding", NAME, "The files' encoding.", unset="found from the files"),
    _digested("burn_in", Kind("N", float), "Trees to skip: a count, or a share below 1.", 0),
    _digested("thin", COUNT, "Keep every Nth tree.", 1),
    _digested("use_tree", NAME, "Use one tree of the file, by name or number."),
)

PRIOR = Group(
    "The model and its priors",
    *of_model.OPTIONS,
    *of_loadings.OPTIONS,
    *of_root.OPTIONS,
    *of_own_evolution.OPTIONS,
    *of_noise.OPTIONS,
    *of_shared_noise.OPTIONS,
    *of_rates.OPTIONS,
    *of_discrete.OPTIONS,
    *of_covariates.OPTIONS,
    *of_individuals.OPTIONS,
)
PROCESS = Group("Processes and trees", *of_process.OPTIONS, *of_trees.OPTIONS)
PHYLOGENY = Group("Inferring the tree from sequences", *of_trees.FROM_SEQUENCES)

PROGRAM = Group(
    "A Stan program of your own",
    Option(
        "rotation_invariant", SWITCH, "Rotations still leave your model unchanged.", needs="program"
    ),
    Option("program", FILE, "Your Stan program."),
    Option("extra_data", FILE, "JSON with the data that your program adds.", needs="program"),
)

# A config file may have come from someone else, so it can neither destroy a result nor connect.
_command_line_only = partial(Option, incidental=True, in_config=False)

SAMPLING = Group(
    "Sampling",
    Option("sampler", NAME, "auto, nuts or gibbs.", "auto"),
    Option("engine", NAME, "For NUTS: embedded or cmdstan.", "embedded"),
    Option("chains", COUNT, "The number of chains.", 4),
    Option("draws", COUNT, "Exact draws per chain.", unset="until converged"),
    Option("max_draws", COUNT, "Give up at this many draws per chain."),
    Option("warmup", COUNT, "Warm-up draws per chain."),
    Option("target_accept", NUMBER, "NUTS's acceptance rate. Raise it against divergences."),
    Option("seed", COUNT, "The same seed gives the same numbers.", unset="a fresh one"),
    Option("jobs", COUNT, "Cores to use.", unset="all", incidental=True),
    Option("init", FILE, 'Starting values: JSON with "loadings" and "precision".'),
    _command_line_only(
        "scheduler", Kind("ADDRESS", str), "Run folds and pooled trees on this Dask scheduler."
    ),
)

# The groups that describe a fit. Their options become the keywords of `fit`.
FITTING = (PRIOR, PROCESS, PHYLOGENY, PROGRAM, SAMPLING)

# `run` compares several values of some options. Such an option has a second line in this group.
SELECTION = Group(
    "Choosing the model",
    Option(
        "factors",
        Kind("K,...", list),
        "Numbers of factors, as 2,4 or 1-8.",
        unset="1-5; shrinkage: 5; mixed: 0 too; full: learned",
        keyword="n_factors",
    ),
    Option("model", Kind("NAME,...", list), "Any of paper, mixed and full.", unset=of_model.USUAL),
    Option("use_covariates", NAMES, "A set of covariates to compare, or none. Repeatable."),
    Option("strength", Kind("X,...", list), "Shrinkage strengths.", unset="five, 10 to 1000"),
    Option("process", Kind("NAME,...", list), "Any of bm, ou, eb and lambda.", "bm"),
    Option("paired", SWITCH, "Pair the factors with the strengths, in order."),
    Option("statistic", NAME, "clpd or mse.", "clpd"),
    Option("folds", COUNT, "The number of folds.", 5),
    Option("fold_seed", COUNT, "Fixes the folds alone.", unset="the seed"),
    Option(
        "fold_draws", COUNT, "Exact draws per chain of a fold.", unset="until its score is known"
    ),
    Option("trees_per_fold", COUNT, "Trees of a pooled sample for each fold.", 4),
)

FIGURES = Group(
    "Output",
    Option("labels", FILE, "A table of labels and categories for the traits."),
    Option(
        "groups", Kind("SOURCE", str), "Groups of taxa: a column of TRAITS, FILE or FILE:COLUMN."
    ),
    Option("figure_format", NAMES, "pdf, svg or png. Repeatable.", unset="pdf and png"),
    Option("rotate", HOW, "svd, realized, varimax, procrustes or permutation.", unset="svd"),
    Option("prob", NUMBER, "The probability of the intervals in the CSV files.", 0.95),
    Option("imputations", COUNT, "Also write N complete tables, for multiple imputation."),
)

OUTPUT = Group(
    "Output",
    _command_line_only("overwrite", SWITCH, "Replace an earlier result in the folder."),
    Option("no_report", SWITCH, "Skip the page and the figures."),
    Option("quiet", SWITCH, "Show no progress. Notes still appear.", incidental=True),
)

# `simulate` has options of its own, because they state true values rather than priors.
SIMULATION = (
    Group(
        "Size",
        Option("taxa", COUNT, "Tips of a random tree.", 100, keyword="tree"),
        Option("tree", FILE, "A tree of your own instead."),
        Option("traits", Kind("P", int), "The number of traits.", unset="10", keyword="n_traits"),
        Option("factors", Kind("K", int), "The number of factors.", unset="2", keyword="n_factors"),
    ),
    Group(
        "The truth",
        Option("model", NAME, "paper, mixed or full.", unset="paper"),
        of_shared_noise.SHARED_NOISE,
        of_rates.BRANCH_RATES,
        Option(
            "own_sd", NUMBERS, "mixed: own evolution's sd, or one for each trait.", unset="drawn"
        ),
        Option("intercept", NUMBERS, "mixed: the intercept, or one for each trait.", unset="drawn"),
        Option("truth", FILE, 'JSON with "loadings", and "precision" if you wish.'),
        Option(
            "precision", NUMBERS, "The residual precision, or one for each trait.", unset="drawn"
        ),
        Option("process", NAME, "bm, ou, eb or lambda."),
        Option("half_life", NUMBERS, "ou: in tree heights; one, or one for each factor."),
        Option("decay", NUMBER, "eb: the decay per tree height."),
        Option("pagel_lambda", NUMBER, "lambda: from 0 to 1."),
        Option("root_precision", NUMBER, "The factors' precision at the root.", 1),
        Option("liability_precision", NUMBER, "Discrete traits' residual precision.", 1),
    ),
    Group(
        "Covariates, individuals and errors (these imply the mixed model)",
        Option("covariates", COUNT, "How many covariates evolve on the tree.", 0, unset=""),
        Option(
            "coefficients", NUMBERS, "Their effects: one, or one for each trait.", unset="drawn"
        ),
        Option("individuals", COUNT, "The number of rows for each taxon."),
        Option(
            "within_loadings", NUMBERS, "Their size's loading, or one for each trait.", unset="0.5"
        ),
        Option("within_sd", NUMBERS, "Their noise's sd, or one for each trait.", unset="0.3"),
        Option("se", NUMBERS, "The usual known error, or one for each trait."),
    ),
    Group(
        "Cells",
        Option("missing", NUMBER, "The share of cells to hide.", 0, unset=""),
        Option("binary", COUNT, "How many traits are binary.", 0, unset=""),
        Option("ordinal", COUNT, "How many traits are ordinal.", 0, unset=""),
        Option("levels", COUNT, "The levels of an ordinal trait.", 3),
        Option("cutpoints", NUMBERS, "Their cut points.", unset="equally common levels"),
    ),
    Group("Output", Option("seed", COUNT, "The same seed gives the same data.")),
)
