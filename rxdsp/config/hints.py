"""What to say of a key that is not known, or of a line that is not TOML. A hint is right, or there is none."""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

from rxdsp.link import C_NM_THZ, dispersion_ps_nm
from rxdsp.text import squashed

MIN_LIKENESS = 0.75
# All names here are without case or punctuation.
_MEASURED = re.compile(
    r"(fib(er|re)|span|total)?(loss|alpha|att(en\w*)?)(coeff?\w*)?(db\w*)?|(amp\w*)?gain(db)?"
    r"|(launch|tx|input|signal)?(power|launch|pin|pch)(dbm|mw|w)?|(nf|noisefigure|o?snr)(db)?"
    r"|(laser)?linewidth\w*|(freq\w*|carrier)?offset\w*|pmd\w*|pdl\w*|dgd\w*"
)
_DISPERSION = "link.spans.dispersion_ps_nm_km"


def _near(usual: float, value: float) -> float:
    """The value with the SI prefix that brings it nearest the usual one."""
    return float(value * 1000.0 ** round(math.log(usual / abs(value), 1000)))


def _giga(value: float) -> str:
    return f"= {value / 1e9 if value > 1e6 else value:.9g}"


def _from_wavelength(value: float) -> str:
    return f"= {C_NM_THZ / _near(1550, value):.6g} (299792.458 / the wavelength in nm)"


def _from_beta2(value: float) -> str:
    found = dispersion_ps_nm(_near(20, value), C_NM_THZ / 1550)
    return f"= {found:.4g} (D = -0.784 beta2 at 1550 nm, and is positive for standard fibre)"


# Other people's names for our keys, and what to add to the key, given a number.
_OTHER_NAMES: tuple[tuple[str, str, Callable[[float], str] | None], ...] = (
    (r"(cent(er|re)|carrier)?(wavelength|lambda)(nm|um|m)?", "signal.carrier_thz", _from_wavelength),
    (r"(cent(er|re)|carrier|optical)?freq\w*|carrier|fc|f0", "signal.carrier_thz", lambda x: f"= {_near(193, x):g}"),
    (r"(sym(bol)?|baud)(rate)?(gbd|gbaud|ghz|hz|bd)?|rs", "signal.baud_gbd", _giga),
    (r"(awg|dac|ref(erence)?|tx)(sampl\w*)?(rate|fs)\w*|fs(awg|dac)", "signal.reference_rate_gsps", _giga),
    (r"(scope|adc|dso)?(sampl(e|ing)(rate|freq)\w*|fs)", "capture.sample_rate_gsps", _giga),
    (r"(rrc)?rolloff\w*|rrc(beta|alpha)?|beta", "signal.roll_off", None),
    (r"mod(ulation)?(format|order)?|format", "signal.modulation", None),
    (r"(tx|sent)?(pattern|symbols)(file)?|ref(erence)?(file|path)?|sent", "signal.reference", None),
    (r"(beta|b)2\w*", _DISPERSION, _from_beta2),
    (r"(d|cd|disp|dispersion)(psnmkm|pspernmkm)?", _DISPERSION, lambda _: "(in ps/(nm km))"),
    (r"s|(dispersion)?slope", "link.spans.slope_ps_nm2_km", lambda _: "(in ps/(nm^2 km))"),
    (r"gamma\w*|nonlinear\w*", "link.spans.gamma_per_w_km", lambda _: "(in 1/(W km))"),
    (r"(span|fib(er|re))?(length|len|l|distance)(km|m)?|lspan", "link.spans.length_km", lambda _: "(in km)"),
    (r"(n|num|numberof|no)(of)?spans?|spancount|repeats?|n", "link.spans.count", lambda x: f"= {x:g}"),
    (r"(step(size)?|dz|resolution)(km)?", "ppe.step_km", None),
)


def for_unknown_key(names: Sequence[str], value: Any, known: Sequence[str]) -> str:
    """`names` lead to the key, and `known` are all the dotted keys."""
    table, name = ".".join(names[:-1]), squashed(names[-1])
    simulated = names[0] == "simulation"
    # The simulator's keys describe no real link, so they are offered only to those who simulate.
    keys = [key for key in known if simulated or not key.startswith("simulation.")]
    beside = [key for key in keys if key.rpartition(".")[0] == table]
    if same := [key for key in beside if _leaf(key) == name]:
        return f"Did you mean {same[0]}?{' Keys are in lower case.' * (not names[-1].islower())}"
    if table.split(".")[0] in ("", "signal", "link", "capture", "ppe") and (hint := _by_meaning(name, value)):
        return hint
    near = [(difflib.SequenceMatcher(None, _leaf(key), name).ratio(), key) for key in keys]
    # A key from another table must be all but the same, and not a plain word that could mean anything here.
    elsewhere = 0.9 if "_" in names[-1] or not table else math.inf
    near = [(likeness, key) for likeness, key in near if likeness >= (MIN_LIKENESS if key in beside else elsewhere)]
    starts = [key for key in beside if len(name) > 3 and _leaf(key).startswith(name)]
    if near or len(starts) == 1:
        return f"Did you mean {max(near, key=lambda pair: (pair[1] in beside, pair[0]))[1] if near else starts[0]}?"
    leaves = [key.rpartition(".")[2] for key in beside]
    return f"The keys here are {', '.join(leaves)}." if len(leaves) <= 16 else "docs/config.md leads to all keys."


def _leaf(key: str) -> str:
    return squashed(key.rpartition(".")[2])


def _by_meaning(name: str, value: Any) -> str | None:
    if _MEASURED.fullmatch(name):
        return "Remove it: rxdsp measures the link's loss and power, and the receiver's state, from the captures."
    for form, key, addition in _OTHER_NAMES:
        if re.fullmatch(form, name):
            is_number = isinstance(value, int | float) and math.isfinite(value) and value != 0
            return f"Did you mean {key} {addition(value)}?" if addition and is_number else f"Did you mean {key}?"
    return None


def for_bad_line(line: str) -> str:
    """The remedy for a line that TOML refused, where it shows one."""
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if re.search("[\u201c\u201d\u201e\u2018\u2019]", line):
        return 'Use straight quotes, as in "16qam".'
    if odd := re.search("[\u00a0\u200b\u202f\u2212\u2013]", line):
        return f"It holds a {unicodedata.name(odd[0]).lower()}, as from a word processor. Type the line again."
    if not equals:
        return "" if key.startswith("[") else "Write KEY = VALUE, or start a title or a note with #."
    if re.fullmatch(r"[-+]?\d+,\d+", value):
        return f"Use a decimal point: {key} = {value.replace(',', '.')}"
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.)", value):
        return f"Write a digit on each side of the point: {key} = {float(value)}"
    if match := re.fullmatch(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*[;,]", value):
        return f"Drop the last sign: {key} = {match[1]}"
    if re.match(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?(?![\d.,eE])\s*[^\W\d]", value) and not key.lower().endswith(
        ("modulation", "reference")
    ):
        return "Drop the unit: the key's name gives it, and the number must be in that unit."
    if "\\" in value:
        return "Put a Windows path in 'single quotes'."
    if value.lower() in ("true", "false"):
        return "" if value.islower() else f"Write it in lower case: {key} = {value.lower()}"
    return f'Put text in quotes: {key} = "{value}"' if re.fullmatch(r"[\w./*-]*[a-zA-Z][\w./*-]*", value) else ""
