"""Extensions that prepare the package's classes and docstrings for mkdocstrings."""

import re
from typing import Any

import griffe

FIELD_FUNCTIONS = {"static", "series", "shared", "flag", "switch"}


def _calls(expression: Any, names: set[str]) -> bool:
    return isinstance(expression, griffe.ExprCall) and str(expression.function) in names


class PytreesAsDataclasses(griffe.Extension):
    """Gives each `pytree` class the signature of the dataclass that it is."""

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for decorator in cls.decorators:
            if _calls(decorator.value, {"pytree"}):
                decorator.value.function = griffe.ExprName("dataclasses.dataclass")
        for member in cls.attributes.values():
            if _calls(member.value, FIELD_FUNCTIONS):
                defaults = [x.value for x in member.value.arguments if x.name == "default"]
                member.value = defaults[0] if defaults else None


class ExamplesAsCode(griffe.Extension):
    """Fences each example outside an Examples section, which Markdown would take for a quote."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            example = r"^>>> .*(?:\n.+)*"
            fenced = r"```pycon\n\g<0>\n```"
            obj.docstring.value = re.sub(example, fenced, obj.docstring.value, flags=re.M)
