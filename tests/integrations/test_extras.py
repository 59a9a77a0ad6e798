import importlib
import sys

import pytest


@pytest.mark.parametrize("name", ["ax", "botorch", "sklearn"])
def test_a_missing_extra_says_what_to_install(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"torchshp.integrations.{name}", raising=False)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{name}\]"'):
        importlib.import_module(f"torchshp.integrations.{name}")
