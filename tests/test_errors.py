"""Errors, warnings and notes are data, in both of their wordings."""

import ast
import pickle
import string
from collections import Counter
from pathlib import Path

import pytest

import senbd_bayes as sb
from senbd_bayes.errors import Message, argument, argument_and_flag, for_command, joined, text_of

PACKAGE = Path(__file__).parent.parent / "senbd_bayes"
CALLS = [
    (f"{path.relative_to(PACKAGE)}:{node.lineno}", ast.unparse(node.func), node)
    for path in PACKAGE.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_bytes()))
    if isinstance(node, ast.Call)
]
MESSAGES = [(place, node) for place, name, node in CALLS if name == "Message"]
SPEAKERS = {"ValueError", "TypeError", "DataError", "ExplosionError", "notify", "warnings.warn"}
# Compiled loops can raise nothing but a constant.
COMPILED = ("core/recursion.py", "core/batched.py")


def test_no_error_or_warning_is_a_bare_sentence():
    spoken = [
        (place, node.args[0]) for place, name, node in CALLS if name in SPEAKERS and node.args
    ]
    bare = [place for place, text in spoken if isinstance(text, ast.Constant | ast.JoinedStr)]
    assert len(spoken) > 200
    assert [place for place in bare if not place.startswith(COMPILED)] == []


def test_each_message_has_a_code_of_its_own():
    codes = Counter(node.args[0].value for _, node in MESSAGES if hasattr(node.args[0], "value"))
    assert len(codes) > 300
    assert [code for code, times in codes.items() if times > 1] == []


def test_each_template_is_literal_and_has_its_facts():
    """A rare message would otherwise fail only when it is needed."""
    for place, node in MESSAGES:
        facts = {keyword.arg for keyword in node.keywords}
        for template in node.args[1:]:
            assert not isinstance(template, ast.JoinedStr), place
            if isinstance(template, ast.Constant) and None not in facts:
                fields = {field for _, field, _, _ in string.Formatter().parse(template.value)}
                assert {field.split(".")[0].split("[")[0] for field in fields - {None}} <= facts, (
                    place
                )


def test_an_error_holds_its_code_its_facts_and_its_remedy():
    with pytest.raises(sb.DataError) as caught:
        sb.SENBD([0, 0, 4, 2, 5, 3, 6, 4], priors={"M0": 0})
    message = text_of(pickle.loads(pickle.dumps(caught.value)))
    assert (message.code, message.facts["period"]) == ("count_without_cause", "2")
    assert message.remedy == "Leave it unscored with presample=3, or free M0."
    assert message.for_command.endswith("Leave it unscored with --presample 3, or free M0.")
    assert str(caught.value) == f"{message.problem} {message.remedy}"


def test_users_text_is_neither_a_template_nor_reworded():
    name = '{column} drift=True history="empty"'
    inner = Message(
        "a", "No {name}.", "Pass {fix}.", name=name, fix=argument_and_flag("count", "n 1")
    )
    outer = joined(" ", [Message("b", "In the file: {inner}", inner=inner), "Done."])
    assert outer == f"""In the file: No {name}. Pass count="n 1" (--count 'n 1'). Done."""
    assert for_command(outer) == f"In the file: No {name}. Pass --count 'n 1'. Done."
    assert argument("season", [7, 365.25]).for_command == "--season 7 --season 365.25"
