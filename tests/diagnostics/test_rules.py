import json
from string import Formatter

import pytest

from nora.diagnostics.legacy import parse_warning
from nora.diagnostics.record import describe_diagnostics, stored_findings
from nora.diagnostics.rules import RULES, diagnose, in_batch, sentence
from nora.diagnostics.template import fill
from nora.diagnostics.verdict import Finding


def example(code):
    """A diagnostic with the value 3 for everything that its rule names."""
    rule = RULES[code]
    fields = Formatter().parse(" ".join([rule.says, rule.for_cells, rule.cure, rule.advice]))
    names = {name for _, name, _, _ in fields if name and not name.isdigit()}
    names |= set() if isinstance(rule.grade, str) else set(rule.grade)
    return diagnose(code, 5, 9, **dict.fromkeys(names - {"this", "troubled", "cure"}, 3))


def stored(*diagnostics):
    return json.loads(json.dumps(describe_diagnostics(diagnostics, "movie")))


@pytest.mark.parametrize("code", RULES)
def test_a_stored_diagnostic_gives_the_same_finding(code):
    diagnostic = in_batch(example(code), range(100, 200), 2)
    assert stored_findings(stored(diagnostic)) == [Finding.of(diagnostic)]
    assert not set("[]{}") & set(sentence(diagnostic, "cells"))


def test_the_level_comes_from_the_values_and_never_from_the_sentence():
    record = stored(diagnose("profiles_outside", cells="fields take turns"))
    assert [(each.code, each.level) for each in stored_findings(record)] == [
        ("profiles_outside", "caution")
    ]
    few, many = (diagnose("unscanned_rows", share=share) for share in (0.05, 0.5))
    assert (few.level, many.level) == ("caution", "bad")


@pytest.mark.parametrize(
    "code", ["seams", "wrong_tilt", "dark_lines", "ripple", "no_activity", "poor_prediction"]
)
def test_a_file_with_sentences_alone_gets_the_same_finding(code):
    typed, parsed = Finding.of(example(code)), parse_warning(sentence(example(code)))
    assert vars(parsed) | {"code": code} == vars(typed)


def test_a_later_releases_code_keeps_its_level_and_a_damaged_entry_falls_back_on_its_sentence():
    record = stored(example("seams"), example("ripple"))
    record["diagnostics"][0]["code"] = "not_yet_invented"
    record["diagnostics"][1]["values"] = None
    assert [each.level for each in stored_findings(record)] == ["bad", "good"]


def test_clauses_without_a_value_are_left_out_and_values_stay_text():
    template = "{cells:#cell} at {0}[ and {1}][, {name}]"
    assert fill(template, [4], {"cells": 1, "name": None}) == "1 cell at 4"
    assert fill(template, [4, 7], {"cells": 2, "name": "[{x}]"}) == "2 cells at 4 and 7, [{x}]"
