"""The kind of each row, from the words that a table uses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.cells.text import as_text
from coevolve_torch.reading.tables.table import Table, plain_name
from coevolve_torch.reading.tables.vocabulary import ADDRESSED, KIND_CODES, SKIP
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.support.messages import Message, Part, Setting
from coevolve_torch.trace.kinds import KINDS, TWEET
from coevolve_torch.trace.tally import Tally

# A note shows this much of the words that it could not place: enough to recognise them, on one line.
SHOWN_WORDS = 5
SHOWN_LETTERS = 30
_MAPPING_EXAMPLE = Setting("data.kinds", {"WORD": "retweet"})


def kind_code(name: Part, word: Any) -> int:
    """Of a kind that the user names, by any of its usual words. An error calls her setting `name`."""
    if plain_name(word) not in KIND_CODES:
        check_choice(name, word, KINDS)
    return KIND_CODES[plain_name(word)]


def own_kinds(kinds: Mapping[Any, Any] | None) -> dict[str, int]:
    """The code of each of the user's own words, by its `word_key`."""
    if not isinstance(kinds, Mapping | None):
        example = Setting("data.kinds", {"like": "retweet"})
        raise CoevolveError(Setting("data.kinds"), " maps a file's words to kinds. Write it as ", example, ".")
    codes = {}
    for word, kind in (kinds or {}).items():
        name = Message(Setting(f"data.kinds.{word}", in_python=f'kinds["{word}"]'), " (if not skip)")
        codes[word_key(word)] = SKIP if kind in (None, "skip") else kind_code(name, kind)
    return codes


def word_key(word: Any) -> str:
    """Without case or punctuation, but -1 is not 1."""
    sign = "-" if str(word).strip().startswith("-") else ""
    return sign + plain_name(str(word).removesuffix(".0"))


def parse_kinds(table: Table, own: Mapping[str, int], tally: Tally) -> tuple[Table, Array]:
    """The rows of kinds that we know, and their codes. A reply, say, is a tweet, so whom it answers is taken off."""
    text = as_text(table, "kind")
    codes = text.cast(pl.Enum(KINDS), strict=False).to_physical().cast(pl.Int8)
    if not (own or codes.has_nulls()):
        return table, codes.to_numpy()

    counts = dict(text.drop_nulls().rename("word").value_counts(sort=True).iter_rows())
    code_of = {word: own.get(word_key(word), KIND_CODES.get(plain_name(word))) for word in counts}
    codes = text.replace_strict(list(code_of), list(code_of.values()), default=None, return_dtype=pl.Int8)
    unknown = {word: count for word, count in counts.items() if code_of[word] is None}
    all_must_be_known = table.verbatim or tally.strict or len(unknown) == len(counts)
    bad = codes.is_null() if all_must_be_known else text.fill_null("").str.strip_chars() == ""
    table.refuse_first(bad, text, _not_a_kind)
    if unknown:
        tally.notes.append(_left_out(unknown))
    kept = (codes != SKIP).fill_null(False)
    tally.add("other_kinds", len(kept) - int(kept.sum()))

    tweets = [word for word in counts if code_of[word] == TWEET]
    addressed = [word for word in tweets if plain_name(word) in ADDRESSED or word_key(word) in own]
    if addressed and "source" in table.frame.columns:
        source = pl.when(~pl.lit(text.is_in(addressed))).then("source").alias("source")
        table = table.with_frame(table.frame.with_columns(source))
    return table.keep(kept), codes.filter(kept).to_numpy().astype(np.int8)


def _not_a_kind(cell: str) -> Message:
    return Message(
        f"{cell} is not a kind. Use {', '.join(KINDS)}, map it as in ",
        _MAPPING_EXAMPLE,
        ", or check the columns' order.",
    )


def _left_out(counts: Mapping[str, int]) -> Message:
    shown = [f"{word[:SHOWN_LETTERS]!r} ({counts[word]:,})" for word in list(counts)[:SHOWN_WORDS]]
    if len(counts) > SHOWN_WORDS:
        shown.append("…")
    return Message(f"Kinds left out: {', '.join(shown)}. To keep one, write as in ", _MAPPING_EXAMPLE, ".")
