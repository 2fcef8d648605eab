import pytest

import jaxopt_price as jp
from jaxopt_price.runtime import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "active", None)
    monkeypatch.setattr(cache, "unsaved", [])
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    return jp.enable_cache(tmp_path / "cache")
