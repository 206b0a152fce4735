"""A workspace: a folder in which `dvc repro` runs."""

from pipeline.workspace.creating import create_workspace

__all__ = ["create_workspace"]
