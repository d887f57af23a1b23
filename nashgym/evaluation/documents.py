"""The former home of `nashgym.documents`."""

from nashgym.documents import json_text, plain, read_document

__all__ = ["json_text", "plain", "read_document"]
