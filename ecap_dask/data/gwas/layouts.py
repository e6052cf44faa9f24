"""Which column of a table of statistics plays which role: by the program that wrote it, or by its name."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ecap_dask.data.io.table import Roles, plain
from ecap_dask.data.names import find_name, nearest
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

# Names are in the form that ``plain`` gives, the preferred first. Allele1, Allele2, REF and ALT are not here
# as the effect allele, since programs disagree on them; nor is MAF, which may be either allele's frequency.
_USUAL = {
    "variant": "rsid rsids snp snpid markername markerid marker variant variantid id rs rsnumber snpname "
    "varid name feature",
    "chromosome": "chromosome chr chrom chrname chrid contig seqnames",
    "position": "position pos bp basepairlocation basepairposition bppos chrpos chrposition ps posb37 posb38",
    "effect_allele": "effectallele ea testedallele codedallele countedallele alleleeffect effallele a1",
    "other_allele": "otherallele noneffectallele nea oa noncodedallele nontestedallele omitted a2 a0 allele0",
    "z": "z zscore zstat zstatistic zvalue tstat tstatistic tvalue",
    "beta": "beta effect b effectsize estimate logor logodds logoddsratio lnor slope marginalcoef es",
    "odds_ratio": "oddsratio or hazardratio hr",
    "se": "se standarderror stderr sebeta betase logorse selogor stderrlogor stderror slopese marginalse",
    "ci_lower": "cilower l95 or95l lower95",
    "ci_upper": "ciupper u95 or95u upper95",
    "p": "p pvalue pval pvalnominal pwald pboltlmm pboltlmminf plrt pscore",
    "log10_p": "neglog10pvalue neglog10p log10p mlogp mlog10p minuslog10p lp",
    "sign": "sign direction",
    "n": "n obsct nmiss samplesize ntotal totaln totalsamplesize nsamples ncompletesamples neff neffective",
    "n_cases": "ncase ncases nca ncas numcases",
    "n_controls": "nctrl ncontrol ncontrols nco ncon numcontrols",
    "frequency": "effectallelefrequency effectallelefreq eaf a1freq freqa1 af1 freq1 frequency freq frq",
    "maf": "maf minoraf minorallelefrequency",
    "info": "info infoscore imputationinfo impinfo imputationquality rsq machr2",
    "trait": "moleculartraitid phenotypeid",
}
ROLES = tuple(_USUAL)
_HELPERS = {"ref": "ref", "alt": "alt", "cohorts": "direction", "minor_allele": "minorallele"}
_HELPERS["gene"] = (
    "gene geneid genename genesymbol ensembl probe probeid protein phenotype pheno trait traitid"
)
"""Roles that only layouts give are these, and ``test``, ``allele_number`` and ``studies``. A ``gene`` may be
the trait, or only the nearest to a variant."""
_OPTIONAL = ("variant", "maf", "info", *_HELPERS)  # of which a second column does no harm
NUMBERS = (
    *("position", "z", "beta", "odds_ratio", "se", "ci_lower", "ci_upper", "log10_p"),
    *("n", "n_cases", "n_controls", "allele_number", "frequency"),
)
"""Not p, whose text may be too small for a float, or like <0.001 where p is not needed."""
_RIVALS = (("beta", "odds_ratio"), ("p", "log10_p"))


@dataclass(frozen=True)
class Program:
    """How one program or catalogue lays out its statistics."""

    name: str
    marks: str
    """The columns by which it is known."""
    names: dict[str, str] = field(default_factory=dict)
    """Where it departs from the usual names. An empty one means that it has no such column."""
    alleles_in_ids: bool = False
    """Whether an id such as ``chr1_100_A_G`` ends in the other allele and then the effect allele."""
    is_normal: bool = False
    """Whether its tests are normal ones, also for a linear model. Others give Student's t there."""


_FOR_ALT = {"effect_allele": "alt", "other_allele": "ref"}
_ONE_AND_ZERO = {"effect_allele": "allele1", "other_allele": "allele0"}
_LAYOUTS = (
    Program(
        "the GWAS Catalog's harmonised columns",
        "hmeffectallele hmotherallele",
        # Unharmonised columns may be of the other allele, and of another build.
        {"variant": "hmrsid hmvariantid", "chromosome": "hmchrom", "position": "hmpos", "z": "", "sign": ""}
        | {"effect_allele": "hmeffectallele", "other_allele": "hmotherallele", "beta": "hmbeta"}
        | {"odds_ratio": "hmoddsratio", "ci_lower": "hmcilower", "ci_upper": "hmciupper"}
        | {"frequency": "hmeffectallelefrequency"},
    ),
    Program("GWAS-SSF", "basepairlocation effectallele"),
    Program(
        "GWAS-VCF",
        "chrom pos ref alt format es",
        _FOR_ALT | {"z": "ez", "n": "ss ns", "frequency": "af", "info": "si"},
    ),
    Program("PLINK's meta-analysis", "snp n pr orr q", {"n": "", "studies": "n"}, is_normal=True),
    Program("PLINK's meta-analysis", "snp n pr betar q", {"n": "", "studies": "n"}, is_normal=True),
    Program("PLINK 2", "id a1 test", {"test": "test"}),
    Program("PLINK 1", "snp a1 test nmiss", {"test": "test", "z": "stat"}),
    Program(
        "regenie",
        "genpos allele0 allele1 log10p",
        _ONE_AND_ZERO | {"position": "genpos", "test": "test"},
        is_normal=True,
    ),
    Program("BOLT-LMM", "allele1 allele0 genpos bp", _ONE_AND_ZERO, is_normal=True),
    Program("GEMMA", "rs ps allele1 allele0", _ONE_AND_ZERO | {"n": "nobs", "frequency": "af"}),
    Program(
        "SAIGE",
        "allele1 allele2 afallele2",
        {"effect_allele": "allele2", "other_allele": "allele1", "frequency": "afallele2", "z": ""},
        is_normal=True,
    ),
    Program(
        "METAL",
        "markername allele1 allele2 direction",
        {"effect_allele": "allele1", "other_allele": "allele2", "sign": ""}
        | {"n": "n totalsamplesize weight", "log10_p": "logp"},
        is_normal=True,
    ),
    Program("FinnGen", "ref alt sebeta mlogp", _FOR_ALT | {"frequency": "afalt maf"}),
    Program("FinnGen", "ref alt sebeta rsids", _FOR_ALT | {"frequency": "afalt maf"}),
    Program(
        "FinnGen's fine-mapping",
        "v allele1 allele2 csspecificprob",
        {"effect_allele": "allele2", "other_allele": "allele1", "trait": "trait"},
    ),
    Program(
        "the eQTL Catalogue", "moleculartraitid ref alt", _FOR_ALT | {"allele_number": "an", "info": "r2"}
    ),
    Program("the eQTL Catalogue", "moleculartraitid variant", {"variant": "variant"}, alleles_in_ids=True),
    Program("tensorQTL", "variantid slope", {"trait": "phenotypeid geneid", "frequency": "af"}, True),
    Program("Neale's UK Biobank results", "variant minorallele", {"variant": "variant"}, alleles_in_ids=True),
    Program("EPACTS", "beg markerid sebeta", {"position": "beg", "n": "ns"}, alleles_in_ids=True),
    Program("", "allele1 allele0", _ONE_AND_ZERO),
    Program("", ""),
)


def header_roles(columns: Mapping[str, str]) -> Roles:
    """What tells the header of a table of statistics from a title or a comment."""
    titles = {role: names.replace(" ", "|") for role, names in (_USUAL | _HELPERS).items()}
    titles |= {f"named {role}": re.escape(plain(name)) for role, name in columns.items() if name}
    return Roles(titles | {f"mark {name}": name for layout in _LAYOUTS for name in layout.marks.split()})


def check_roles(columns: Mapping[str, str]) -> None:
    for role in columns:
        if role not in ROLES:
            raise EcapError(f"A column cannot have the role {role!r}. The roles are {', '.join(ROLES)}.")


def assign_roles(
    titles: Sequence[str], columns: Mapping[str, str], label: str
) -> tuple[Program, dict[str, int]]:
    """The layout, and each role's column. ``columns`` overrule it; an empty name there drops the role."""
    names = [*map(plain, titles)]
    layout = next(layout for layout in _LAYOUTS if set(layout.marks.split()) <= set(names))
    named = {role: _named(name, titles, label) for role, name in columns.items() if name}
    barred = {*columns, *(role for pair in _RIVALS if named.keys() & pair for role in pair)}
    if "z" not in named and named.keys() & {"beta", "odds_ratio"}:
        barred.add("z")
    roles = {}
    for role, usual in (_USUAL | _HELPERS | layout.names).items():
        if role not in barred and (name := next((n for n in usual.split() if n in names), None)):
            roles[role] = names.index(name)
            twins = [title for title in titles if plain(title) == name]
            if len(twins) > 1 and role not in _OPTIONAL:
                raise EcapError(
                    f"{label} has the columns {listing(twins)}, and either could be the {role}. Rename one."
                )
    usual_alleles = [roles.get("effect_allele"), roles.get("other_allele")]
    roles = {role: j for role, j in roles.items() if j not in named.values() or role in _HELPERS} | named
    if "effect_allele" in named and "other_allele" not in (*roles, *columns):
        roles |= _partner(named["effect_allele"], names, usual_alleles)
    _require_statistic(roles, titles, label)
    return layout, roles


def _named(name: str, titles: Sequence[str], label: str) -> int:
    found = find_name(name.lstrip("#"), [title.lstrip("#") for title in titles], label)
    if found is None:
        raise EcapError(f"{label} has no column {name!r}. {nearest(name, titles)}")
    return found


def _partner(effect: int, names: list[str], usual: list[int | None]) -> dict[str, int]:
    """The other allele's column, once the effect allele's is named."""
    pairs = [("allele1", "allele2"), ("a1", "a2"), ("allele1", "allele0"), ("allelea", "alleleb")]
    for pair in (usual, *([names.index(name) if name in names else None for name in pair] for pair in pairs)):
        if effect in pair and (other := pair[1 - pair.index(effect)]) is not None:
            return {"other_allele": other}
    return {}


def _require_statistic(roles: dict[str, int], titles: Sequence[str], label: str) -> None:
    effect, p = (bool(roles.keys() & pair) for pair in _RIVALS)
    error = "se" in roles or {"ci_lower", "ci_upper"} <= roles.keys()
    if not ("z" in roles or (effect and error) or (p and (effect or "sign" in roles))):
        raise EcapError(
            f"{label} has no signed statistic among its columns, {listing(titles, 20)}. It needs z, or beta "
            "or odds_ratio with se or p, or p with sign. Name them with --column ROLE=NAME, as in --column "
            "beta=EFFECT."
        )
