"""Each setting in BEAST's XML that differs from our default gets one note."""

import pytest

from pystanpfa.io.sequences.alignments import read_alignment

ROWS = {"A": "AAAAAAAA", "B": "AAAAAAAC", "C": "AAGGGAAA", "D": "AAGGGTTA"}
SEQUENCES = "".join(f'<sequence><taxon idref="{x}"/>{y}</sequence>' for x, y in ROWS.items())
GAMMA = '<gammaShape gammaCategories="4"><parameter id="shape"/></gammaShape>'
XML = f"""<beast version="1.10.4">
<taxa id="all"><taxon id="A"/><taxon id="B"/><taxon id="C"/><taxon id="D"/></taxa>
<alignment id="dna" dataType="nucleotide">{SEQUENCES}</alignment>
<patterns id="sites" from="1"><alignment idref="dna"/></patterns>
<constantSize id="flat"><populationSize><parameter id="size" value="0.5"/></populationSize>
</constantSize>
<treeModel id="tree"/>
<coalescentLikelihood id="c"><model><constantSize idref="flat"/></model></coalescentLikelihood>
<discretizedBranchRates id="clock"><distribution><logNormalDistributionModel>
  <mean><parameter id="rate" value="1.0"/></mean><stdev><parameter id="sd"/></stdev>
</logNormalDistributionModel></distribution></discretizedBranchRates>
<HKYModel id="hky"><kappa><parameter id="k"/></kappa></HKYModel>
<siteModel><substitutionModel><HKYModel idref="hky"/></substitutionModel>{GAMMA}</siteModel>
<treeDataLikelihood id="data" useAmbiguities="false"/>
<operators><scaleOperator>
  <parameter idref="k"/><parameter idref="shape"/><parameter idref="sd"/><parameter idref="size"/>
</scaleOperator></operators>
<mcmc><joint><prior>
  <logNormalPrior mu="1.0" sigma="1.25" offset="0.0"><parameter idref="k"/></logNormalPrior>
  <exponentialPrior mean="0.3333"><statistic idref="sd"/></exponentialPrior>
  <oneOnXPrior><statistic idref="size"/></oneOnXPrior>
</prior><likelihood><treeDataLikelihood idref="data"/></likelihood></joint></mcmc>
</beast>"""
COALESCENT = '<coalescentLikelihood id="c"><model><constantSize idref="flat"/></model>'
YULE = "<speciationLikelihood><model><yuleModel/></model></speciationLikelihood>"
CLADE = (
    '<taxa id="ab"><taxon idref="A"/><taxon idref="B"/></taxa>'
    '<monophylyStatistic id="m"><mrca><taxa idref="ab"/></mrca></monophylyStatistic>'
    '<booleanLikelihood><monophylyStatistic idref="m"/></booleanLikelihood>'
)
DATES = '<taxon id="A"><date value="1"/></taxon><taxon id="B"><date value="{}"/></taxon>'
CHANGES = [
    ("HKYModel", "gtrModel", "add --substitution gtr."),
    ("HKYModel", "TN93Model", "substitution model <TN93Model>"),
    (GAMMA, "", "add --gamma-categories 1."),
    ('Categories="4"', 'Categories="6"', "add --gamma-categories 6."),
    ('Categories="4"', 'Categories="60"', "60 gamma categories"),
    (GAMMA, GAMMA + "<proportionInvariant/>", "invariant sites"),
    ("logNormalDistributionModel", "gammaDistributionModel", "clock <gammaDistributionModel>"),
    ('value="1.0"', 'value="1e-3"', "substitutions per site"),
    (COALESCENT, YULE + "<coalescentLikelihood>", "add --tree-prior yule."),
    ('constantSize idref="flat"', "exponentialGrowth", "tree prior <exponentialGrowth>"),
    ('<parameter idref="size"/>', "", "add --population-size 0.5."),
    ('<parameter idref="sd"/>', "", "fixes the clock's sd"),
    ("<operators>", CLADE + "<operators>", 'add --clade "A,B".'),
    ('<taxon id="A"/><taxon id="B"/>', DATES.format(2), "Warning: beast.xml has tip dates"),
    ('from="1"', 'from="3" every="3"', "divides or selects the sites"),
    ('sigma="1.25"', 'sigma="2"', "prior of its own on kappa"),
    ("<prior>", '<prior><normalPrior><statistic idref="age"/></normalPrior>', 'on "age"'),
    ("AAAAAAAC", "AAAAAAAY", "codes such as R"),
    ("<treeModel ", "<newick>(A,B);</newick><treeModel ", "starting tree"),
    ("<treeModel ", "<treeModel/><treeModel ", "several trees"),
    ("<likelihood>", "<likelihood><traitDataLikelihood/>", "traitDataLikelihood"),
    ("<mcmc>", '<mcmc chainLength="100">', "until they converge"),
]


def test_our_defaults_get_no_note(write):
    level = XML.replace('<taxon id="A"/><taxon id="B"/>', DATES.format(1))
    assert read_alignment(write(XML)).notes == read_alignment(write(level)).notes == []


@pytest.mark.parametrize(("old", "new", "note"), CHANGES, ids=[x[2] for x in CHANGES])
def test_any_other_setting_gets_one(write, old, new, note):
    notes = read_alignment(write(XML.replace(old, new), "beast.xml")).notes
    assert len(notes) == 1 and note in notes[0]


def test_beast_2_gives_its_sequences_alone(write):
    rows = '<sequence taxon="A" value="AC"/><sequence taxon="B" value="G-"/>'
    found = read_alignment(write(f'<beast version="2.7"><data>{rows}</data></beast>'))
    assert (found.names, found.states.tolist()) == (["A", "B"], [[1, 2], [4, 15]])
    assert len(found.notes) == 1 and "none of its settings" in found.notes[0]
