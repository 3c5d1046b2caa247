"""Which drawn structure plays which role. Two candidates are never settled by a guess."""

import re
import unicodedata
from collections.abc import Collection, Mapping

from reopt.errors import Ambiguous, InputError

_FEMUR = (
    "femur femurhead femoralhead femhead headoffemur headfemur femore testafemorale testafemore femurkopf "
    "huftkopf hueftkopf tetefemorale cabezafemoral femurkop heupkop"
)
_PAROTID = "parotid parotidgland glndparotid parotis parotide parotida"
_LEFT = "l lt left li links sx sinistro sinistra g gauche izq izquierdo izquierda"
_RIGHT = "r rt right re rechts dx destro destra d droit droite der derecho derecha"


def _sided(organs: str, sides: str) -> set[str]:
    return {name for o in organs.split() for s in sides.split() for name in (o + s, s + o)}


SPELLINGS = {
    "ctv": {"ctv", "ctvp", "ctvprostate", "prostate", "prostata", "prostaat"},
    "ptv": {"ptv", "ptvp", "ptvprostate"},
    "rectum": {"rectum", "anorectum", "retto", "rektum", "recto", "enddarm", "endeldarm"},
    "bladder": {"bladder", "urinarybladder", "vescica", "blase", "harnblase", "vessie", "vejiga", "blaas"},
    "nodes": {"nodes", "ctvn", "ctvnodes", "ctvln", "lymphnodes", "pelvicnodes", "lnpelvics", "lnpelvic"},
    "bowel": {"bowel", "bowelbag", "bagbowel", "bowelsmall", "smallbowel", "spcbowel"},
    "urethra": {"urethra", "urethraprostatc", "uretra", "uretre", "harnrohre"},
    "femur_left": _sided(_FEMUR, _LEFT),
    "femur_right": _sided(_FEMUR, _RIGHT),
    "ptv70": {"ptvhigh", "ptvhighrisk", "ptvhr"},
    "ptv63": {"ptvmid", "ptvintermediate", "ptvint", "ptvir"},
    "ptv56": {"ptvlow", "ptvlowrisk", "ptvlr"},
    "brainstem": {"brainstem", "hirnstamm", "tronccerebral", "troncoencefalico", "hersenstam"},
    "spinal_cord": {"spinalcord", "cord", "myelon", "ruckenmark", "moelle", "midollo", "medula", "myelum"},
    "mandible": {"mandible", "bonemandible", "mandibula", "mandibule", "mandibola", "unterkiefer"},
    "parotid_left": _sided(_PAROTID, _LEFT),
    "parotid_right": _sided(_PAROTID, _RIGHT),
    "esophagus": {"esophagus", "oesophagus", "osophagus", "oesophage", "esofago"},
    "larynx": {"larynx", "laringe", "kehlkopf"},
    "gtv": {"gtv", "gtvp"},
    "lungs": {"lungs", "lungtotal", "totallung", "lungstotal", "bothlungs", "lungboth", "wholelung"},
    "heart": {"heart", "herz", "coeur", "cuore", "corazon", "hart"},
    "chest_wall": {"chestwall", "thoracicwall", "thoraxwand"} | _sided("chestwall", "l r left right"),
    "stomach": {"stomach", "magen", "estomac", "stomaco", "estomago", "maag"},
    "duodenum": {"duodenum", "duodeno"},
    "vesicles": {"vesicles", "seminalvesicles", "seminalvesicle", "seminalves", "sv", "ctvsv", "samenblasen"},
    "body": {"body", "external", "skin", "patient", "outline", "outercontour", "corpo", "korper", "cuerpo"},
}
# A last word that says who drew a structure, or to what dose, and not what it is.
_TAG = re.compile(r"(?:[ _-](?:dl|mbs|ai|auto|atlas|manual|new|old|copy|final)|(?<![-\s])[ _]?\d+)$")

# The names of TG-263, under which structures are exported.
STANDARD_NAMES = {
    "ctv": "CTV",
    "ptv": "PTV",
    "rectum": "Rectum",
    "bladder": "Bladder",
    "femur_left": "Femur_Head_L",
    "femur_right": "Femur_Head_R",
    "ptv70": "PTV_7000",
    "ptv63": "PTV_6300",
    "ptv56": "PTV_5600",
    "brainstem": "Brainstem",
    "spinal_cord": "SpinalCord",
    "mandible": "Bone_Mandible",
    "parotid_left": "Parotid_L",
    "parotid_right": "Parotid_R",
    "esophagus": "Esophagus",
    "larynx": "Larynx",
    "gtv": "GTV",
    "lungs": "Lungs",
    "heart": "Heart",
    "chest_wall": "Chestwall",
    "stomach": "Stomach",
    "duodenum": "Duodenum",
    "vesicles": "SeminalVes",
    "body": "Body",
}


def candidates(role: str, names: Collection[str]) -> list[str]:
    """The names that are a usual spelling of a role."""
    spellings = SPELLINGS.get(role, set()) | {_letters(role)} | _with_dose(role)
    return [n for n in names if {_letters(n), _letters(_TAG.sub("", n.strip().lower()))} & spellings]


def _with_dose(role: str) -> set[str]:
    """A target that is named for its dose, like `ptv70`, may give it in cGy, as TG-263 does."""
    if not (match := re.fullmatch(r"([cgip]tv)_?(\d\d)", role)):
        return set()
    kind, gy = match.groups()
    return {kind + dose for dose in (gy, f"{gy}gy", f"{gy}00", f"{gy}00cgy")}


def match_role(role: str, drawn: Collection[str], empty: Collection[str], chosen: str | None) -> str:
    """The one drawn structure for a role: the chosen one, or else the only usual spelling."""
    if chosen is None:
        found, hollow = candidates(role, drawn), candidates(role, empty)
    else:
        found, hollow = _named(chosen, drawn), _named(chosen, empty)
    remedy = f"Choose one with `roles={{'{role}': NAME}}`."
    if len(found) == 1:
        return found[0]
    if found:
        cause = f"The role '{role}' is ambiguous: it could be {_listed(found)}."
        raise Ambiguous(f"{cause} {remedy}", f"roles.{role}", {name: name for name in found})
    if hollow:
        raise InputError(
            f"The structure {_listed(hollow)} for the role '{role}' is empty. Draw it, or name another "
            f"with `roles={{'{role}': NAME}}`."
        )
    cause = f"The role '{role}' is missing"
    if chosen is not None:
        cause += f": no structure is named {chosen!r}"
    text = f"{cause}. The structures are {_listed(drawn)}. {remedy}"
    raise Ambiguous(text, f"roles.{role}", {name: name for name in drawn})


def match_roles(
    roles: Collection[str], drawn: Collection[str], empty: Collection[str], chosen: Mapping[str, str]
) -> dict[str, str]:
    """A structure for every role. All problems are reported at once, so that one retry mends them."""
    matched: dict[str, str] = {}
    problems: list[InputError] = []
    for role in roles:
        try:
            name = match_role(role, drawn, empty, chosen.get(role))
        except InputError as error:
            problems.append(error)
            continue
        for other, taken in matched.items():
            if taken == name and {role, other} != {"ctv", "ptv"}:
                problems.append(InputError(f"The structure {name!r} cannot be both '{other}' and '{role}'."))
        matched[role] = name
    if problems:
        problems[0].args = ("\n".join(map(str, problems)),)
        raise problems[0]
    return matched


def lenient(drawn: Collection[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """The roles that are settled without a protocol: those chosen, and the usual ones with one candidate."""
    usual = {role: found[0] for role in SPELLINGS if len(found := candidates(role, drawn)) == 1}
    return usual | {role: match_role(role, drawn, (), name) for role, name in chosen.items()}


def _named(wanted: str, names: Collection[str]) -> list[str]:
    return [wanted] if wanted in names else [n for n in names if n.casefold() == wanted.strip().casefold()]


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold())


def _listed(names: Collection[str]) -> str:
    return ", ".join(repr(name) for name in names) or "none"
