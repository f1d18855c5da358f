"""Write `docs/api.md` from the docstrings: make docs"""

import importlib
import inspect
import re
import textwrap

from csi_jax import recipes
from tests import surveys
from tests.promises import surface

MODULES = (*surface.MODULES, "csi_jax.functional", "csi_jax.sklearn")
PAGE = surveys.ROOT / "docs" / "api.md"
HEAD = """# API reference

Every public name. `make docs` writes this page from the docstrings."""


def public(module):
    """The path and the value of each function, class and member that the module offers."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value) or isinstance(value, recipes.Recipe):  # FAST is `Fast()`
            continue
        yield name, value
        for member, raw in vars(value).items() if inspect.isclass(value) else ():
            is_code = inspect.isfunction(raw) or isinstance(raw, property | classmethod)
            if is_code and (not member.startswith("_") or member in ("__call__", "__getitem__")):
                yield f"{name}.{member}", getattr(value, member)


def own_docstring(value):
    """Neither an inherited one, nor the signature that a dataclass gives itself."""
    text = inspect.cleandoc(value.__doc__ or "")
    return "" if text.startswith(f"{getattr(value, '__name__', None)}(") else text


def call(name, value):
    """How to call it, without annotations; nothing for what a user does not construct."""
    made_for_you = "Get one from" in own_docstring(value)
    if not callable(value) or made_for_you or is_kind(value, (Exception, recipes.Recipe)):
        return None
    words = []
    for p in inspect.signature(value).parameters.values():
        if p.kind == p.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if p.name != "self":
            words.append(p.name if p.default is p.empty else f"{p.name}={shown(p.default)}")
    return "\n".join(textwrap.wrap(f"{name}({', '.join(words)})", 96, subsequent_indent="    "))


def is_kind(value, kinds):
    return inspect.isclass(value) and issubclass(value, kinds)


def shown(default):
    if isinstance(default, recipes.Recipe):
        return default.name.upper()
    return getattr(default, "__name__", repr(default))


def markdown(docstring):
    for block in docstring.split("\n\n"):
        title, _, body = block.partition("\n")
        if block.startswith(">>>"):
            yield f"```pycon\n{block}\n```"
        elif title in ("Args:", "Attributes:"):
            yield re.sub(r"(?m)^(\w+):", r"- `\1`:", textwrap.dedent(body))
        else:
            yield block


def fields(recipe):
    rows = ["| Field | Default | Meaning |", "|---|---|---|"]
    for field in recipes.settings_of(recipe):
        default = "automatic" if field.default is None else f"`{field.default!r}`"
        rows.append(f"| `{field.name}` | {default} | {recipes.FIELDS[field.name][1]} |")
    return "\n".join(rows)


def render():
    parts = [HEAD]
    for module in map(importlib.import_module, MODULES):
        parts += [f"## `{module.__name__}`", own_docstring(module)]
        for name, value in public(module):
            parts.append(f"{'####' if '.' in name else '###'} `{name}`")
            if line := call(name.rpartition(".")[2], value):
                parts.append(f"```text\n{line}\n```")
            parts += markdown(own_docstring(value))
            if is_kind(value, recipes.Recipe) and value is not recipes.Recipe:
                if value.name in recipes.BY_NAME:
                    parts.append(f"`{value.name.upper()}` has these defaults.")
                parts.append(fields(value))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
