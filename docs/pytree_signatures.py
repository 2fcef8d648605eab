"""Shows each `pytree` class to mkdocstrings as the dataclass that it is, with its signature."""

from typing import Any

import griffe

FIELD_FUNCTIONS = {"static", "series", "shared", "flag", "switch"}


def _calls(expression: Any, names: set[str]) -> bool:
    return isinstance(expression, griffe.ExprCall) and str(expression.function) in names


class PytreesAsDataclasses(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for decorator in cls.decorators:
            if _calls(decorator.value, {"pytree"}):
                decorator.value.function = griffe.ExprName("dataclasses.dataclass")
        for member in cls.attributes.values():
            if _calls(member.value, FIELD_FUNCTIONS):
                defaults = [x.value for x in member.value.arguments if x.name == "default"]
                member.value = defaults[0] if defaults else None
