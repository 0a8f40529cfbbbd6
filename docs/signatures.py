"""Griffe reads the source for the API reference, and does not know that an Equinox module takes its fields."""

from typing import Any

import griffe


class EquinoxModules(griffe.Extension):
    """Give each Equinox module the `__init__` that it has at run time."""

    def on_class(self, *, cls: griffe.Class, **kwargs: Any) -> None:
        lineage = [*reversed(cls.mro()), cls]
        is_module = any(base.canonical_path == "equinox.Module" for parent in lineage for base in parent.bases)
        if not is_module or "__init__" in cls.members:
            return
        # A subclass may turn a field into a ClassVar, so the last definition of a name decides.
        members = {name: member for parent in lineage for name, member in parent.members.items()}
        fields = filter(_is_field, members.values())
        parameters = [parameter for parameter in map(_parameter, fields) if parameter]
        parameters.sort(key=lambda parameter: parameter.kind is griffe.ParameterKind.keyword_only)
        signature = griffe.Parameters(griffe.Parameter("self"), *parameters)
        cls.set_member("__init__", griffe.Function("__init__", parameters=signature))


def _is_field(member: griffe.Object | griffe.Alias) -> bool:
    return isinstance(member, griffe.Attribute) and "instance-attribute" in member.labels and bool(member.annotation)


def _parameter(field: griffe.Attribute) -> griffe.Parameter | None:
    options = {"default": field.value}
    if isinstance(field.value, griffe.ExprCall) and field.value.canonical_path.endswith(".field"):
        options = {keyword.name: keyword.value for keyword in field.value.arguments}
    if options.get("init") == "False":
        return None
    default = f"{options['default_factory']}()" if "default_factory" in options else options.get("default")
    kinds = griffe.ParameterKind
    kind = kinds.keyword_only if options.get("kw_only") == "True" else kinds.positional_or_keyword
    return griffe.Parameter(field.name, annotation=field.annotation, kind=kind, default=default)
