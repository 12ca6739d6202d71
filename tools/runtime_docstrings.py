"""A Griffe extension that gives mkdocstrings the docstrings and functions created at import time.

Inspecting the whole package instead fails with cyclic aliases, because public classes set
`__module__`.
"""

import inspect

import griffe


class RuntimeDocstrings(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for name in pkg.exports:
            member = pkg[name].final_target if pkg[name].is_alias else pkg[name]
            if member.is_attribute and inspect.isfunction(griffe.dynamic_import(member.path)):
                inspected_module = griffe.inspect(member.module.path, docstring_parser="google")
                pkg.set_member(name, inspected_module[name])
        for module in pkg, pkg["shared"]:
            for name in module.exports:
                if module[name].is_class:
                    _copy_runtime_docstrings(module[name])


def _copy_runtime_docstrings(cls):
    runtime_class = griffe.dynamic_import(cls.path)
    cls.docstring = griffe.Docstring(runtime_class.__doc__, parent=cls, parser="google")
    for name, method in cls.all_members.items():
        if method.is_function and not name.startswith("_"):
            docstring = getattr(runtime_class, name).__doc__
            method.docstring = griffe.Docstring(docstring, parent=method, parser="google")
