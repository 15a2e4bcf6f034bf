"""The kinds of the warnings in older files, which stored only their texts.

This is the only code that reads a warning's words. They are those of the releases that wrote such
files, so they stay as they are when a warning is reworded, and a new kind is not added here.
"""

import re

from ..base.findings import CAUTION, NOTE, SEVERE, Finding, user_finding

# Each kind's severity, and how its text begins.
_OPENINGS = {
    "not_converged": (SEVERE, r"The fit has not converged, so do not rely on its numbers: "),
    "rotation_not_converged": (SEVERE, r"The rotated loadings have not converged, so do not rely"),
    "rotation_imprecise": (NOTE, r"The rotated loadings are less precise than the sampled ones: "),
    "free_rotation": (CAUTION, r"The mask leaves a rotation free among factors \d"),
    "label_switching": (
        CAUTION,
        r"Label switching: (the [\w-]+ of factors \d+ and \d+ touch|.* mix from draw to draw)",
    ),
    "too_few_traits": (CAUTION, r"With [\d,]+ traits?, the data cannot tell \d+ shared factor"),
    "narrow_factor": (CAUTION, r"Factor \d+ clearly loads on .* alone, and it takes three traits"),
    "rival_mode": (CAUTION, r"A rival mode lies \S+ log units below the best"),
    "few_trees": (CAUTION, r"The traits put their weight on few trees: "),
    "unused_trees": (NOTE, r"Only [\d,]+ of the [\d,]+ trees were used, evenly spread"),
    "uneven_trees": (NOTE, r"The trees' weights are uneven, as "),
    "saturated_sequences": (CAUTION, r"The sequences do not fix the tree's depth: "),
    "slow_tree": (NOTE, r"With [\d,]+ taxa and [\d,]+ site patterns, inferring the tree takes"),
    "small_units": (CAUTION, r"The priors do not suit the units of .*: they vary so little"),
    "large_units": (CAUTION, r"The priors do not suit the units of .*: they vary far more"),
    "impossible_values": (CAUTION, r"Some imputed values may be impossible\. In "),
    "misfit": (CAUTION, r"The paper's model (does|may) not fit these data[.,] "),
    "outliers": (CAUTION, r"Some taxa or branches (may have )?changed more than the model allows"),
    "undeclared_invariance": (CAUTION, r"Rotating the loadings does not change the density of "),
    # These begin with the name of the user's program, which could be anything, so they come last.
    "other_likelihood": (CAUTION, r".* changes the likelihood in more than its process\. "),
    "unchecked_invariance": (CAUTION, r".* was said to be invariant to rotation, which could not"),
}
_OTHER_PRIOR = "which assumes that they differ in strength and may not part them."
_BEFORE_COMMAND = "Use the mixed model (--model mixed):\n"


def recognised(text: str) -> Finding:
    """The finding that a release wrote in these words, or else the user's own.

    It has no figures, and only the cures on which code acts.
    """
    for kind, (severity, opening) in _OPENINGS.items():
        if re.match(opening, text, re.DOTALL):
            return _finding(kind, severity, text)
    return user_finding(text)


def _finding(kind: str, severity: str, text: str) -> Finding:
    cures: tuple[str, ...] = ()
    command = None
    if kind == "label_switching" and text.endswith(_OTHER_PRIOR):
        cures = ("other_prior",)
    if kind == "misfit":
        cures = ("mixed_model",)
        command = text.partition(_BEFORE_COMMAND)[2] or None
    return Finding(kind=kind, severity=severity, cures=cures, command=command, text=text)
