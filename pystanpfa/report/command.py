"""The shell command and the Python that repeat a fit, built from the fit alone."""

import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from ..base.codec import field_values
from ..data import Data
from ..inference.settings import Settings
from ..model import Full, Independent, Mixed, Model, Phylogeny
from ..model.factor_counts import first_factors
from ..model.terms.process.processes import BrownianMotion
from ..model.terms.rates import options as of_rates
from ..model.terms.shared_noise import options as of_shared_noise
from ..options import FILE, FITTING, NAMES, NUMBERS, READING, by_name, flag_of
from ..options.spelling import in_shell
from ..results.posterior import Posterior

# The entry of a fit's settings that has the flags with which its tables were written.
TABLE_OPTIONS = "table_options"


def repeat_command(fit: Posterior) -> str | None:
    """The `pystanpfa fit` line that gives the same draws. None if there can be no such line."""
    rotation = {"rotate": fit.rotation} if fit.rotation != "svd" else {}
    tables = fit.settings.get(TABLE_OPTIONS, {})
    return _shell(fit, fit.model, _sampling(fit) | rotation | tables, "repeat")


def repeat_code(fit: Posterior) -> str:
    """Python that gives the same draws from `posterior.nc`."""
    rotation = "" if fit.rotation == "svd" else f'.rotate("{fit.rotation}")'
    return _python(fit, fit.model, _sampling(fit)) + rotation


def shrinkage_command(fit: Posterior) -> str:
    """What to run when labels switch: the same data and process, with the scales further apart."""
    # The sampler, the starting values and a user's program were chosen for the old prior.
    model = fit.model
    if model.learns_factors:
        # That prior needs the number of factors.
        model = replace(model, n_factors=max(fit.n_effective_factors, 1), learns_factors=False)
    model = replace(model, prior=model.prior.further_apart(), rotation_invariant=True)
    sampling = {k: v for k, v in _sampling(fit).items() if k in ("seed", "chains", "engine")}
    return _shell(fit, model, sampling, "shrinkage") or _python(fit, model, sampling)


def mixed_command(fit: Posterior) -> str:
    """What to run when the paper's model does not fit: the mixed model, on the same data."""
    return _shell(fit, *_as_mixed(fit), "mixed") or mixed_call(fit)


def mixed_call(fit: Posterior) -> str:
    """The same in Python."""
    return f"pfa.fit(fit.data, {_arguments(*_as_mixed(fit), 'fit')})"


def _as_mixed(fit: Posterior) -> tuple[Model, dict[str, Any]]:
    old = fit.model
    # The priors of the root, the noise and the loadings' size are left to the mixed model.
    model = replace(
        old,
        mixed=Mixed(),
        prior=old.prior.learned(),
        process=old.process.shared(),
        precision_prior=None,
        root_precision=Model.root_precision,
        rotation_invariant=True,
    )
    return model, {k: v for k, v in _sampling(fit).items() if k in ("seed", "chains")}


def _changed(value: Any, usual: Any = None) -> dict[str, Any]:
    """The fields of a dataclass that differ from those of the `usual` one of its kind."""
    usual = usual if type(usual) is type(value) else type(value)()
    pairs = field_values(value).items()
    return {name: item for name, item in pairs if item != getattr(usual, name)}


def _keywords(model: Model) -> dict[str, tuple[Any, Any]]:
    """The keywords of `fit` that give this model, each with its value and its default."""
    named = model.mixed
    if named and model.name == Full.name:
        named = Full(**field_values(named))
    usual = Model(model.n_factors, mixed=named, learns_factors=model.learns_factors)
    if model.phylogeny:
        # A finished fit holds its trees as a joint sample, which nobody asked for.
        usual = replace(usual, phylogeny=Phylogeny(), trees=model.trees)
    changed = {name: (x, getattr(usual, name)) for name, x in _changed(model, usual).items()}
    return ({"model": (named, None)} if named else {}) | changed


def _sampling(fit: Posterior) -> dict[str, Any]:
    """The settings that were asked for and that the draws depend on."""
    options = by_name(*FITTING)
    defaults = Settings(seed=0)
    names = [item.name for item in fields(Settings) if not options[item.name].incidental]
    # A fit stores the sampler that ran, which is not the one asked for if that was "auto".
    stored = {**fit.settings, "sampler": fit.settings.get("sampler_asked")}
    return {
        name: stored.get(name)
        for name in names
        if name == "seed" or stored.get(name) not in (None, getattr(defaults, name))
    }


def _shell(fit: Posterior, model: Model, sampling: dict[str, Any], out: str) -> str | None:
    if model.terms:
        return None
    source = fit.data.source
    sequences = fit.data.sequences
    has_tree = not sequences or sequences.has_tree
    paths = [source.get("traits"), *([source.get("tree")] if has_tree else [])]
    # The sequences may have been added to the data, or taken from them, after the files were read.
    if not all(isinstance(x, str) for x in paths) or bool(sequences) != ("sequences" in source):
        return None
    flags: dict[str, Any] = {"factors": None if model.learns_factors else model.n_factors}
    flags |= _reading({**source, "plain_levels": fit.data.has_plain_levels})
    flags |= _modelling(model) | sampling
    if "covariates" in flags:
        flags.setdefault("model", model.name)
    if clades := flags.get("clade"):
        if any("," in name for clade in clades for name in clade):
            return None
        flags["clade"] = [",".join(clade) for clade in clades]
    if "program" in flags:
        flags["rotation_invariant"] = model.rotation_invariant
    elif not model.rotation_invariant:
        return None
    for name, option in by_name(READING, *FITTING).items():
        if name in flags and option.kind is NUMBERS:
            flags[name] = ",".join(map(_text, flags[name]))
        elif option.kind is FILE and not isinstance(flags.get(name, ""), str | os.PathLike):
            # The fit holds the file's values. Only the command line can have stored its name.
            flags[name] = fit.settings.get("files", {}).get(name)
            if not isinstance(flags[name], str):
                return None
    display = {name: part["source"] for name, part in fit.settings.get("display", {}).items()}
    words = ["pystanpfa", "fit", *(f"./{p}" if p.startswith("-") else p for p in map(str, paths))]
    for name, value in (flags | display | {"out": out}).items():
        flag = flag_of(name)
        if value is True:
            words.append(flag)
        elif value is not None and value is not False:
            for text in map(_text, value if isinstance(value, list | tuple) else [value]):
                words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return in_shell(words)


def _text(value: Any) -> str:
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def _reading(source: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that read the data as `load` did."""
    flags = {}
    for option in READING:
        value = source.get(option.keyword)
        # Raw landmarks have another default for this option.
        is_needed = option.name == "standardize" and source.get("landmarks")
        if value is None or (value == option.default and not is_needed):
            continue
        if isinstance(value, Mapping):
            value = [_assignment(name, part) for name, part in value.items()]
        if option.kind is NAMES and not any(mark in str(x) for x in value for mark in ",="):
            value = ",".join(map(str, value)) or None
        flags[option.name] = value
    return flags


def _assignment(name: str, value: Any) -> str:
    """One item of a mapping as a flag takes it, such as "size=S<M<L"."""
    text = "<".join(map(str, value)) if isinstance(value, list | tuple) else value
    return f"{name}={text}" if text else name


def _modelling(model: Model) -> dict[str, Any]:
    """The flags that give this model, apart from its number of factors."""
    options = by_name(*FITTING)
    flags: dict[str, Any] = {}
    for keyword, (value, usual) in _keywords(model).items():
        if is_dataclass(value):
            term = getattr(value, "name", "")
            if term and term != options[keyword].unset:
                flags[keyword] = term
            own = [x for x in options.values() if x.belongs_to(keyword, term)]
            names = {option.keyword: option.name for option in own}
            # A term that has no name is chosen by giving its settings, so none can be left out.
            settings = _changed(value, usual) if term or usual else vars(value)
            flags |= {names.get(field, field): item for field, item in settings.items()}
        elif keyword == "use_covariates":
            flags[keyword] = list(value) or "none"
        elif keyword != "rotation_invariant":
            flags[keyword] = value
    # The command refuses the settings of a term that is absent, which have no effect.
    unused = [] if model.shared_noise else [*of_shared_noise.SETTINGS]
    if model.branch_rates != "vary":
        unused += of_rates.SETTINGS
    for option in unused:
        flags.pop(option.name, None)
    if model.prior.shrinks:
        flags |= {name: getattr(model.prior, name) for name in ("strength", "spacing")}
        flags["no_ordering"] = model.prior.spacing is None
    return flags


def _python(fit: Posterior, model: Model, sampling: dict[str, Any]) -> str:
    lines = ["import pystanpfa as pfa", 'saved = pfa.read_fit("posterior.nc")']
    data = "saved.data"
    if fit.data.sequences and fit.data.sequences.has_tree:
        # The saved data have the inferred trees in place of the one that the chains started from.
        if call := _load_call(fit.data):
            lines = [*lines, f"data = {call}"]
            data = "data"
        else:
            lines.append("# This starts from the summary tree. Your own gives the very same draws.")
    if model.terms:
        names = ", ".join(ascii(term.name) for term in model.terms)
        lines.append(f"# First make `terms`, the list of your own: {names}.")
    return "\n".join([*lines, f"fit = pfa.fit({data}, {_arguments(model, sampling, 'saved')})"])


def _load_call(data: Data) -> str | None:
    """The call that reads these data again, if they all came from files."""
    paths = [data.source.get(name) for name in ("traits", "tree")]
    source = {**data.source, "plain_levels": data.has_plain_levels}
    keywords = {
        option: source[option.keyword] for option in READING if option.name in _reading(source)
    }
    files = [*paths, *(value for option, value in keywords.items() if option.kind is FILE)]
    if "sequences" not in source or not all(isinstance(file, str) for file in files):
        return None
    named = (f"{option.keyword}={value!r}" for option, value in keywords.items())
    return f"pfa.load({', '.join([*map(repr, paths), *named])})"


def _arguments(model: Model, sampling: dict[str, Any], fit: str) -> str:
    """The keywords of `pfa.fit`. What is too long to spell out is taken from the variable `fit`."""
    keywords = {} if model.learns_factors else {"n_factors": str(model.n_factors)}
    keywords |= {name: _expression(*pair) for name, pair in _keywords(model).items()}
    keywords |= {name: _expression(value) for name, value in sampling.items()}
    if "program" in sampling:
        keywords["rotation_invariant"] = repr(model.rotation_invariant)
    for name, value in sampling.items():
        if isinstance(value, Mapping):
            keywords[name] = f'{fit}.settings["{name}"]'
    if model.prior.mask is not None:
        keywords["prior"] = f"{fit}.model.prior"
        if model.prior.is_learned:
            keywords["prior"] = f"pfa.Independent(mask={fit}.model.prior.mask)"
    if model.terms:
        keywords["terms"] = "terms"
    if model.mixed == Mixed():
        keywords["model"] = f'"{model.name}"'
    return ", ".join(f"{name}={text}" for name, text in keywords.items())


def _expression(value: Any, usual: Any = None) -> str:
    if not is_dataclass(value):
        return repr(value.item() if hasattr(value, "item") else value)
    changed = _changed(value, usual)
    arguments = ", ".join(f"{name}={_expression(item)}" for name, item in changed.items())
    return f"pfa.{type(value).__name__}({arguments})"


def full_command(fit: Posterior) -> str:
    """What to run when a check fails under the mixed model: the full one, with K learned."""
    old = fit.model
    # The number of factors is learned only under the usual prior. Pagel's lambda is shared noise.
    model = replace(
        old,
        n_factors=first_factors(fit.data),
        prior=Independent(),
        process=BrownianMotion() if old.process.acts_as_noise else old.process,
        rotation_invariant=True,
        shared_noise=True,
        branch_rates="vary",
        noise_factors=None,
        learns_factors=True,
    )
    sampling = {name: x for name, x in _sampling(fit).items() if name in ("seed", "chains")}
    in_shell = _shell(fit, model, sampling, "full")
    return in_shell or f"pfa.fit(fit.data, {_arguments(model, sampling, 'fit')})"
