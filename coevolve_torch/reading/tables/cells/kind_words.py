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
from coevolve_torch.trace.kinds import KINDS, TWEET
from coevolve_torch.trace.tally import Tally


def kind_code(name: str, word: Any) -> int:
    """Of a kind that the user names, by any of its usual words."""
    if plain_name(word) not in KIND_CODES:
        check_choice(name, word, KINDS)
    return KIND_CODES[plain_name(word)]


def own_kinds(kinds: Mapping[Any, Any] | None) -> dict[str, int]:
    if not isinstance(kinds, Mapping | None):
        raise CoevolveError("data.kinds maps a file's words to kinds. Write it as data.kinds.like=retweet.")
    return {
        word_key(word): SKIP if kind in (None, "skip") else kind_code(f"data.kinds.{word} (if not skip)", kind)
        for word, kind in (kinds or {}).items()
    }


def word_key(word: Any) -> str:
    """Without case or punctuation, but -1 is not 1."""
    return "-" * str(word).strip().startswith("-") + plain_name(str(word).removesuffix(".0"))


def parse_kinds(table: Table, own: Mapping[str, int], tally: Tally) -> tuple[Table, Array]:
    """The rows of kinds that we know, and their codes. A reply, say, is a tweet, so whom it answers is taken off."""
    text = as_text(table, "kind")
    codes = text.cast(pl.Enum(KINDS), strict=False).to_physical().cast(pl.Int8)
    if not (own or codes.has_nulls()):
        return table, codes.to_numpy()
    counts = dict(text.drop_nulls().rename("word").value_counts(sort=True).iter_rows())
    known = {word: own.get(word_key(word), KIND_CODES.get(plain_name(word))) for word in counts}
    codes = text.replace_strict(list(known), list(known.values()), default=None, return_dtype=pl.Int8)
    unknown = [word for word in counts if known[word] is None]
    remedy = f"Use {', '.join(KINDS)}, map it as in data.kinds.WORD=retweet, or check the columns' order."
    cause = f"{{}} is not a kind. {remedy}"
    refused = table.verbatim or tally.strict or len(unknown) == len(counts)
    table.refuse_first(codes.is_null() if refused else text.fill_null("").str.strip_chars() == "", text, cause)
    if unknown:
        listed = ", ".join(f"{word[:30]!r} ({counts[word]:,})" for word in unknown[:5]) + ", …" * (len(unknown) > 5)
        tally.notes.append(f"Kinds left out: {listed}. To keep one, write as in data.kinds.WORD=retweet.")
    kept = (codes != SKIP).fill_null(False)
    tally.add("other_kinds", len(kept) - int(kept.sum()))
    addressed = [w for w in counts if known[w] == TWEET and (plain_name(w) in ADDRESSED or word_key(w) in own)]
    if addressed and "source" in table.frame.columns:
        source = pl.when(~pl.lit(text.is_in(addressed))).then("source").alias("source")
        table = table.with_frame(table.frame.with_columns(source))
    return table.keep(kept), codes.filter(kept).to_numpy().astype(np.int8)
