"""Takes a top-k statement apart, and refuses any other.

sqlglot says what each part is, but the parts keep the user's own text: printing a parsed
expression again could change what it means to Spark.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError
from sqlglot.tokens import Token, TokenType

from spark_topk.errors import UnsupportedQueryError

DIALECT = "databricks"
_CLAUSES = [TokenType.SELECT, TokenType.FROM, TokenType.WHERE, TokenType.ORDER_BY, TokenType.LIMIT]
_WORDS = {"joins": "JOIN", "group": "GROUP BY", "laterals": "LATERAL VIEW", "sample": "TABLESAMPLE"}
_NESTING = {
    TokenType.L_PAREN: 1,
    TokenType.L_BRACKET: 1,
    TokenType.R_PAREN: -1,
    TokenType.R_BRACKET: -1,
}


def refusal(reason: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"This statement cannot be sped up: {reason}. The form is SELECT ... FROM view [WHERE ...] "
        "ORDER BY score [DESC] LIMIT k. spark.sql runs any statement, by scoring every row."
    )


@dataclass(frozen=True)
class Item:
    """An entry of the select list."""

    text: str
    alias: str | None = None


@dataclass(frozen=True)
class Statement:
    """Columns in the texts are not qualified by the view's name or alias."""

    items: list[Item]
    view: str
    where: str | None
    order: str
    order_is_qualified: bool
    ascending: bool
    k: int


def parse(text: str) -> Statement:
    select = _checked_select(text)
    table = next(select.find_all(exp.From)).this
    clauses = _clauses([t for t in tokenize(text) if t.token_type != TokenType.SEMICOLON])

    def written(tokens: Sequence[Token]) -> str:
        return _without_qualifier(text, tokens, table.alias_or_name)

    listed = clauses[TokenType.SELECT]
    listed = listed[listed[0].token_type == TokenType.ALL :]
    commas = [i for i in _top_level(listed) if listed[i].token_type == TokenType.COMMA]
    if len(commas) + 1 != len(select.expressions):
        raise refusal("its select list cannot be split safely. Write casts as CAST(x AS type)")
    items = []
    for node, (start, stop) in zip(
        select.expressions, pairwise([-1, *commas, len(listed)]), strict=True
    ):
        tokens = listed[start + 1 : stop]
        if isinstance(node, exp.Alias):
            tokens = tokens[: -2 if tokens[-2].token_type == TokenType.ALIAS else -1]
        items.append(Item(written(tokens), node.alias or None))

    order = clauses[TokenType.ORDER_BY]
    ending = [token.text.upper() for token in order[-2:]]
    if ending == ["NULLS", "FIRST"]:
        raise refusal("it asks for NULLS FIRST, and null scores never rank")
    order = order[:-2] if ending == ["NULLS", "LAST"] else order
    direction = order[-1].token_type
    order = order[:-1] if direction in (TokenType.ASC, TokenType.DESC) else order
    if len(order) == 1 and order[0].token_type == TokenType.ALL:
        raise refusal("it has ORDER BY ALL. Name the score")
    where = written(clauses[TokenType.WHERE]) if TokenType.WHERE in clauses else None
    k = int(select.args["limit"].expression.name)
    key, ascending = written(order), direction != TokenType.DESC
    qualified = key != text[order[0].start : order[-1].end + 1]
    return Statement(items, table.name, where, key, qualified, ascending, k)


def tokenize(text: str) -> list[Token]:
    return sqlglot.tokenize(text, DIALECT)


def _checked_select(text: str) -> exp.Select:
    try:
        statements = [
            s for s in sqlglot.parse(text, DIALECT) if s and not isinstance(s, exp.Semicolon)
        ]
    except SqlglotError as error:
        raise refusal("it does not parse: " + re.sub(r"\x1b\[\d+m", "", str(error))) from error
    if len(statements) != 1 or not isinstance(select := statements[0], exp.Select):
        raise refusal("it is not a single SELECT")
    parts = {name.rstrip("_"): value for name, value in select.args.items() if value}
    for name in ("from", "order", "limit"):
        if name not in parts:
            raise refusal(f"it has no {name.upper().replace('ORDER', 'ORDER BY')}")
    table = parts["from"].this
    if not isinstance(table, exp.Table) or not isinstance(table.this, exp.Identifier) or table.db:
        raise refusal("FROM must name a view made by Index.register")
    extras = [
        name for name in parts if name not in ("expressions", "from", "where", "order", "limit")
    ]
    extras += [
        name for name, value in table.args.items() if value and name not in ("this", "alias")
    ]
    extras += ["column aliases for the view"] * bool(table.alias_column_names)
    if extras:
        raise refusal(f"it has {_WORDS.get(extras[0], extras[0].upper())}")
    if len(parts["order"].expressions) > 1:
        raise refusal("ORDER BY has more than one key, and ties cannot be broken without a scan")
    if (
        not (limit := parts["limit"].expression)
        or not isinstance(limit, exp.Literal)
        or not limit.is_int
    ):
        raise refusal("LIMIT must be a whole number")
    if any(node is not select for node in select.find_all(exp.Select)):
        raise refusal("it has a subquery")
    variables = (name for function in select.find_all(exp.Lambda) for name in function.expressions)
    if table.alias_or_name.lower() in (variable.name.lower() for variable in variables):
        raise refusal("a lambda's variable has the name of the view. Rename it")
    if select.find(exp.Window):
        raise refusal("it has a window function, which needs every row")
    return select


def _top_level(tokens: Sequence[Token]) -> Iterator[int]:
    """The places of the tokens that are outside all brackets."""
    depth = 0
    for place, token in enumerate(tokens):
        depth += _NESTING.get(token.token_type, 0)
        if not depth:
            yield place


def _clauses(tokens: Sequence[Token]) -> dict[TokenType, Sequence[Token]]:
    starts = [
        place
        for place in _top_level(tokens)
        if tokens[place].token_type in _CLAUSES
        and tokens[place - 1].token_type not in (TokenType.DISTINCT, TokenType.DOT, TokenType.ALIAS)
    ]
    kinds = [tokens[place].token_type for place in starts]
    if kinds not in (_CLAUSES, [kind for kind in _CLAUSES if kind != TokenType.WHERE]):
        raise refusal("a keyword is used as a name. Put it in backticks")
    return {tokens[a].token_type: tokens[a + 1 : b] for a, b in pairwise([*starts, len(tokens)])}


def _without_qualifier(text: str, tokens: Sequence[Token], qualifier: str) -> str:
    kept, start = "", tokens[0].start
    for place, (name, dot) in enumerate(pairwise(tokens)):
        leads = place == 0 or tokens[place - 1].token_type != TokenType.DOT
        named = name.text.lower() == qualifier.lower() and name.token_type != TokenType.STRING
        if leads and named and dot.token_type == TokenType.DOT:
            kept, start = kept + text[start : name.start], dot.end + 1
    return kept + text[start : tokens[-1].end + 1]
