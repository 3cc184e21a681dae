"""What names and codes usually mean, as evidence about a table."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

_pattern = partial(re.compile, flags=re.IGNORECASE)
_CENSORING = _pattern(
    r"(right[ _-]?)?(cens|zens)(\.|or\w*|ur\w*|iert)?([ _(-].*)?|c|cnsr|lost([ _-].*)?|ltfu?|none"
    r"|no[ _-]?event|end[ _-]of[ _-](study|follow.*)"
)
_ALIVE = (
    r"alive|living|surviv(ed|or|ing)|lebt|lebend|vivante?|viv[oa]|ongoing"
    r"|(event|disease|relapse|progression)[ _-]?free"
)
_NO_EVENT = _pattern(
    rf"(still )?({_ALIVE})([ /,]+(or |and )?(well|cens\w*|lost.*|at (last|end).*))?|生存"
    r"|no(t|n)?[ _-](dead|died|death|relapsed?|recurrence|failure|progress\w*)"
)
_DEATH = r"dead|deaths?|died|deceased|expired|tod|tot|verstorben|décès|décédée?|muert[eoa]|死亡"
_EVENT = rf"{_DEATH}|events?|fail(ed|ure)|relapsed?|recur(red|rence)|progress(ed|ion)"
_GOOD_END = _pattern(r"discharg|recover|cured|heal(ed|ing)|remission|transplant|extubat|home")
_SURELY_CENSORED = _pattern(r"cnsr\w?|(is)?censored|zensiert|censurée?|censurado|censurato")
_PERHAPS_CENSORED = _pattern(r"censor|censoring|censure|censura|zensur")
_FILLERS = {"is", "was", "still", "flag", "fl", "ind", "indicator", "yn", "status", "var", "code"}
_FILLERS |= {"vital", "os", "patient", "pt"}
_NEGATIONS = {"not", "no", "non", "un", "or", "vs"}
_WORDS = re.compile(r"[A-Z]+(?![^\W\d_A-Z])|[^\W\d_][^\W\d_A-Z]*|\d+")
_PERSON = r"u?subj(ect)?|pat(ient)?|pt|person|participant|individual|proband|animal|child"
_SUBJECT = _pattern(
    rf"(id)?({_PERSON})(id|no|nr|num|number|code|key)?|(p|s|u|case|record|study|unique)id|mrn|ident"
)
# In the name of a column for a group of subjects, such as a matched pair.
GROUP = _pattern(r"pair|match|fam|twin|litter|clust|strat|block|set|site|cent|hosp|house|group")
# The heading of a row that sums up others, such as "Total (n=200)".
SUMMARY = _pattern(
    r"\W*((grand|sub|column|overall)[ -]?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt"
    r"|means?|average|avg|mittelwert|moyenne|m[eé]dia|promedio|median|overall|all|count|n"
    r"|s\.?d|std\.?( ?dev)?|stdev|standard deviation|sem?|variance|min(imum)?|max(imum)?"
    r"|合計|合计|平均|итого)\.?(\s*[(:=±].*|\s+(of|all|patients|subjects|n)\b.*)?\W*"
)
_LIMIT = _pattern(
    r"[<>≤≥]=?\s*([\d.,]+|l?lo[dq]|uloq|dl)|b[dl][lqd]|bloq|bql|l?lo[dq]|n\.?d\.?"
    r"|(not |un)detect\w*|below\b.*"
)
_SYNONYMS = (
    ({"y", "yes", "true", "t", "1", "ja", "oui"}, {"n", "no", "false", "f", "0", "nein", "non"}),
    ({"m", "male", "man", "men"}, {"f", "female", "woman", "women", "w"}),
    ({"pos", "positive", "+"}, {"neg", "negative", "-"}),
)


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case: "isCensored_OS" has three."""
    return [word.casefold() for word in _WORDS.findall(unicodedata.normalize("NFKC", name))]


def sounds_like_censoring(name: str) -> bool:
    """Whether a code is a usual word for censoring."""
    return bool(_CENSORING.fullmatch(unicodedata.normalize("NFKC", name)))


def sounds_like_no_event(name: str) -> bool:
    """Whether a state's name says that nothing has happened, as "alive" does."""
    return bool(_NO_EVENT.fullmatch(name)) or (len(name) > 1 and sounds_like_censoring(name))


def sounds_like_event(name: str) -> bool:
    """Whether a state's name is that of a usual event, such as "dead" or "died of cancer"."""
    return bool(re.fullmatch(rf"({_EVENT})( (of|from|due|occurred)\b.*)?", name, re.IGNORECASE))


def names_an_outcome(name: str) -> bool:
    """Whether a state's name is that of a usual event, or of a good end such as discharge."""
    return sounds_like_event(name) or bool(_GOOD_END.match(name))


def sounds_like_death(name: str) -> bool:
    """Whether a state's name speaks of death."""
    return any(re.fullmatch(_DEATH, word) for word in words(name))


def meaning_of_one(column: str) -> str | None:
    """What a status column's name says that 1 is: "censored", "alive", "perhaps" or nothing.

    A column called "cens" says nothing, as in many well-known data sets its 1 is the event.
    """
    found = [word for word in words(column) if word not in _FILLERS and not word.isdecimal()]
    if not found or _NEGATIONS.intersection(found):
        return None
    # As in "death_censored_graft_failure", which is an event.
    names_event = any(re.fullmatch(_EVENT, word) for word in found)
    if any(word.endswith("cnsr") for word in found):
        return "censored"
    if any(map(_SURELY_CENSORED.fullmatch, found)) and not names_event:
        return "censored"
    if re.fullmatch(_ALIVE, " ".join(found)) or (
        re.fullmatch(_ALIVE, found[0]) and not names_event
    ):
        return "alive"
    doubtful = _SURELY_CENSORED.fullmatch(found[-1]) or _PERHAPS_CENSORED.fullmatch(found[-1])
    return "perhaps" if doubtful else None


def sounds_like_subject(column: str) -> bool:
    """Whether a column's name is a usual one for the subject's id."""
    return bool(_SUBJECT.fullmatch("".join(words(column))))


def sounds_like_date(column: str) -> bool:
    """Whether a column's name says that it holds dates."""
    found = words(column)
    dated = any(re.fullmatch(r"\w*date|dat(um|a)|fecha|do[bd]|\w*dt", word) for word in found)
    return dated and not {"days", "to", "since", "from"}.intersection(found)


def surely_summary(cell: str) -> bool:
    """Whether a `SUMMARY` has a word that is neither initials nor a usual level."""
    sure = {"total", "totals", "sum", "summe", "gesamt", "mean", "median", "average"}
    return bool(sure.intersection(words(cell)))


def sounds_like_limit(cell: str) -> bool:
    """Whether a cell stands for a value beyond what a laboratory can measure, such as "<5"."""
    return bool(_LIMIT.fullmatch(unicodedata.normalize("NFKC", cell).strip()))


def lookalikes(names: Iterable[str]) -> list[list[str]]:
    """Groups of names that differ only in case, width, spacing, a full stop or leading zeros."""
    groups = defaultdict(list)
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold()
        groups["".join(key.split()).rstrip(".").lstrip("0")].append(name)
    return sorted(sorted(group) for group in groups.values() if len(group) > 1)


def synonyms(names: Iterable[str]) -> list[list[str]]:
    """Groups such as "Y" and "Yes", where all the names but one or two are of such a kind."""
    names = sorted(names)
    for sides in _SYNONYMS:
        groups = [[name for name in names if name.strip().casefold() in side] for side in sides]
        known = sum(map(len, groups))
        if all(groups) and known > 2 and len(names) - known <= min(2, known - 2):
            return [group for group in groups if len(group) > 1]
    return []
