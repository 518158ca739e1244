"""Plain words for the names that the code uses."""

import re

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term

_SIGNALS = {
    "exposure": "posts seen in her feed",
    "triadic": "her followees following the source",
    "contagion": "her followees unfollowing the source",
    "own": "her own retweets of the source",
    "followed": "her having followed the source",
    "retweeted_back": "the source having retweeted her",
    "followed_back": "the source having followed her",
    "buzz": "everyone's posts of the source",
    "popularity": "the source's new followers",
    "activity": "her own recent posts",
    "following": "her own recent follows",
    "traffic": "all recent posts",
    "idleness": "her being idle",
}
_EFFECTS = _SIGNALS | {
    "linked": "she follows the source",
    "linked_back": "the source follows her",
    "repeat": "she has retweeted it",
    "reciprocal": "it has retweeted her",
    "followers": "the source's followers",
    "followees": "the source's followees",
    "transitive": "her followees follow it",
    "cyclic": "its followees follow her",
    "shared_followees": "followees in common",
    "shared_followers": "followers in common",
    "buzz": "everyone's posts of it",
}
_OF_COLUMNS = {"same": "the same {}", "difference": "difference in {}", "source": "the source's {}"}
METHODS = {
    "coevolve": "this model",
    "network": "the neural model",
    "trf": "most followed so far",
    "weng": "friends of friends",
    "recency": "most recent first",
    "static_hawkes": "cascades on a fixed graph",
    "pair_count": "past retweets of the pair",
    "link_age": "the link's age",
    "edgebank": "pairs seen before",
    "naive": "mean of four periods",
    "last_period": "the last period",
}
TASKS = {
    "link": "whom a user follows next",
    "activity": "who retweets a source next",
    "unfollow": "which link ends next",
}


def cause_of(term: Term) -> str:
    if term.audience.is_constant:
        return {"shared": "a steady rate", "user": "her steady rate"}.get(term.per, "the source's steady rate")
    return _SIGNALS.get(str(term.signal), term.name.replace("_", " "))


def effect_name(name: str) -> str:
    word, bracket, argument = name.removesuffix(")").partition("(")
    if word in _OF_COLUMNS:
        return _OF_COLUMNS[word].format(argument.replace(")", " ", 1))
    return _EFFECTS.get(word, word) + f" ({argument})" * bool(bracket)


def without_term_names(text: str, model: Model) -> str:
    """The note on weights that are not identified lists terms; the others name one after "of"."""
    names = {term.name: f"{term.process}s after {cause_of(term)}" for term in model.terms}
    text = re.sub(r" \([\d,]+ of \w+(, [\d,]+ of \w+)*(, …)?\)", "", text).replace(" (rho)", "")
    return re.sub(r"(?<=of )\w+\b|(?<=, )\w+_\w+\b", lambda found: names.get(found[0], found[0]), text)
