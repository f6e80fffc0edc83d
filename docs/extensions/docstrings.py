"""Gives the reference each docstring as `help` shows it. Decorators complete some on import."""

import inspect

import griffe


class CompletedDocstrings(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        if cls.decorators and cls.docstring and cls.parent.is_module:
            cls.docstring.value = inspect.getdoc(griffe.dynamic_import(cls.path))
