"""Show the estimators' docstrings as `help` does, with the shared parameters filled in.

mkdocstrings reads the source, in which each class documents only its own parameters.
"""

import inspect

import griffe


class CompletedDocstrings(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        if any(
            decorator.callable_path.endswith("with_shared_docs") for decorator in cls.decorators
        ):
            cls.docstring.value = inspect.getdoc(griffe.dynamic_import(cls.path))
