"""Finds the score in a statement, and takes it out of the select list."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import sqlglot
from sqlglot import exp
from sqlglot.optimizer.normalize_identifiers import normalize_identifiers
from sqlglot.tokens import TokenType

from spark_topk.session import quoted
from spark_topk.sparksql.parser import DIALECT, Item, Statement, refusal, tokenize

_RANDOM = {"rand", "randn", "random", "randstr", "uniform", "uuid", "shuffle"}


def expand_stars(items: Sequence[Item], columns: Sequence[str]) -> list[Item]:
    expanded = []
    for item in items:
        if item.text.strip() == "*":
            expanded += [Item(quoted(name)) for name in columns]
        elif any(
            not isinstance(star.parent, exp.Count)
            for star in _meaning(item.text).find_all(exp.Star)
        ):
            raise refusal("it has * with EXCEPT, on a struct or in a function. List the columns")
        else:
            expanded.append(item)
    return expanded


def find_score(statement: Statement, items: Sequence[Item], columns: Sequence[str]) -> str:
    """The ORDER BY key over the view's columns, with ordinals and aliases read as Spark does."""
    key = sqlglot.parse_one(statement.order, DIALECT).unnest()
    if isinstance(key, exp.Literal) and key.is_int:
        if not 1 <= int(key.name) <= len(items):
            raise refusal(f"ORDER BY {key.name} is not a place in the select list")
        return _with_aliases(items[int(key.name) - 1].text, items, columns, prefer_aliases=False)
    if statement.order_is_qualified:
        columns_first = {name.lower() for name in columns}
        used = {column.name.lower() for column in key.find_all(exp.Column)}
        if any(item.alias and item.alias.lower() in used & columns_first for item in items):
            raise refusal("ORDER BY mixes qualified names with an alias that hides a column")
    return _with_aliases(statement.order, items, columns, prefer_aliases=True)


def _with_aliases(
    text: str, items: Sequence[Item], columns: Sequence[str], *, prefer_aliases: bool
) -> str:
    """Write out the aliases in `text`. In ORDER BY they hide columns; in the select list not."""
    hidden = set() if prefer_aliases else {name.lower() for name in columns}
    names = [column.parts[0] for column in sqlglot.parse_one(text, DIALECT).find_all(exp.Column)]
    for name in sorted(names, key=lambda name: -name.meta.get("start", 0)):
        word = name.name.lower()
        places = [i for i, item in enumerate(items) if (item.alias or "").lower() == word]
        if word in hidden or not places:
            continue
        if len(places) > 1:
            raise refusal(f"two entries of the select list are called {name.name!r}")
        meant = _with_aliases(
            items[places[0]].text, items[: places[0]], columns, prefer_aliases=False
        )
        text = f"{text[: name.meta['start']]}({meant}){text[name.meta['end'] + 1 :]}"
    return text


def replace_score(
    items: Sequence[Item], columns: Sequence[str], score: str, replacement: str
) -> list[str]:
    """The items, with the known score in the place of whatever would compute it again."""
    texts = []
    for place, item in enumerate(items):
        meant = _with_aliases(item.text, items[:place], columns, prefer_aliases=False)
        is_score = _meaning(meant) == _meaning(score)
        texts.append(replacement if is_score else _replace_calls(item.text, score, replacement))
    if sum(replacement in text for text in texts) > 1 and _calls(score) & _RANDOM:
        raise refusal("it repeats a random score, which would differ each time. Use its alias")
    return texts


def _replace_calls(text: str, score: str, replacement: str) -> str:
    # A function call has the same meaning wherever it stands; `a + b` in `a + b * c` has not.
    wanted, tokens = _meaning(score), tokenize(text)
    for place in reversed(range(len(tokens) - 1)):
        opens = tokens[place + 1].token_type == TokenType.L_PAREN
        if opens and tokens[place].text.lower() == _first_word(score):
            start = tokens[place].start
            end = start + _call_length(text[start:])
            if _meaning(text[start:end]) == wanted:
                text = text[:start] + replacement + text[end:]
    return text


def _first_word(text: str) -> str:
    return next(t.text.lower() for t in tokenize(text) if t.token_type != TokenType.L_PAREN)


def _call_length(text: str) -> int:
    depth = 0
    for token in tokenize(text)[1:]:
        depth += (token.token_type == TokenType.L_PAREN) - (token.token_type == TokenType.R_PAREN)
        if not depth:
            return token.end + 1
    return len(text)


def has_generator(items: Sequence[Item]) -> bool:
    """Whether an item makes several rows of one, which LIMIT would then count."""
    generators = r"(pos)?explode(_outer)?|inline(_outer)?|stack|variant_explode(_outer)?"
    return any(re.fullmatch(generators, name) for item in items for name in _calls(item.text))


def _calls(text: str) -> set[str]:
    return {
        a.text.lower() for a, b in pairwise(tokenize(text)) if b.token_type == TokenType.L_PAREN
    }


def shared_model(score: str, other: str, is_model: Callable[[str], bool]) -> str | None:
    """A model that both expressions call, if there is one."""
    return next(filter(is_model, sorted(_calls(score) & _calls(other))), None)


def _meaning(text: str) -> Any:
    """Equal for two ways to write an expression, whatever their case, quotes and spacing."""
    tree = normalize_identifiers(sqlglot.parse_one(text, DIALECT), dialect=DIALECT)
    for identifier in tree.find_all(exp.Identifier):
        identifier.set("quoted", False)
    for call in tree.find_all(exp.Anonymous):
        call.set("this", call.name.lower())
    return tree.unnest()
